package queue

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	isolated   = "CES_QUEUE_TEST_ISOLATED" // set in the process that has its own network
	testQueue  = 7
	udpPayload = 20 + 8 // where it starts in a packet
	patience   = time.Minute
)

// TestMain runs the tests again in a network namespace that ends with them.
func TestMain(m *testing.M) {
	if os.Getenv(isolated) != "" {
		os.Exit(m.Run())
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolated+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Pdeathsig: unix.SIGKILL}
	switch err := cmd.Run(); {
	case errors.Is(err, os.ErrPermission):
		os.Exit(m.Run())
	case err != nil:
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// A bed is a pair of UDP sockets on the loopback interface, whose packets pass testQueue.
type bed struct {
	testing.TB
	lo       netlink.Link
	from, to int // sockets
	buf      [MaxPacket]byte
}

func newBed(t testing.TB, hook *nftables.ChainHook) *bed {
	if os.Getenv(isolated) == "" {
		if os.Getenv("CI") == "true" {
			t.Fatal("a network namespace needs root")
		}
		t.Skip("a network namespace needs root")
	}
	lo, err := netlink.LinkByName("lo")
	check(t, err)
	check(t, netlink.LinkSetUp(lo))
	check(t, netlink.LinkSetMTU(lo, 1500))
	b := &bed{TB: t, lo: lo, from: newSocket(t), to: newSocket(t)}
	addr := &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: 9}
	check(t, errors.Join(unix.Bind(b.to, addr), unix.Connect(b.from, addr)))
	b.enqueueAt(hook)
	return b
}

func newSocket(t testing.TB) int {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	check(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	return fd
}

func (b *bed) setOption(level, option int, value uint32) {
	check(b, unix.SetsockoptInt(b.from, level, option, int(int32(value))))
}

// enqueueAt uses the xtables target, as some kernels lack the queue expression.
func (b *bed) enqueueAt(hook *nftables.ChainHook) {
	var nft nftables.Conn
	table := nft.AddTable(&nftables.Table{Name: fmt.Sprint("hook", *hook), Family: nftables.TableFamilyIPv4})
	chain := nft.AddChain(&nftables.Chain{
		Name: "queue", Table: table, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFirst,
	})
	info := make(xt.Unknown, 8) // first queue, count and flags, padded
	native.PutUint16(info, testQueue)
	native.PutUint16(info[2:], 1)
	nft.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}}})
	check(b, nft.Flush())
	b.Cleanup(func() {
		nft.DelTable(table)
		check(b, nft.Flush())
	})
}

// open binds the queue. A Read that would wait for ever fails instead.
func (b *bed) open(o Options) Queue {
	q, err := Open(testQueue, o)
	check(b, err)
	timer := time.AfterFunc(patience, q.Interrupt)
	b.Cleanup(func() {
		timer.Stop()
		q.Close()
	})
	return q
}

func (b *bed) send(payloads ...string) {
	for _, p := range payloads {
		_, err := unix.Write(b.from, []byte(p))
		check(b, err)
	}
}

// take reads n packets, and copies them.
func (b *bed) take(q Queue, n int) (packets []Packet) {
	for len(packets) < n {
		batch, err := q.Read()
		check(b, err)
		for _, p := range batch {
			p.Data = append([]byte(nil), p.Data...)
			packets = append(packets, p)
		}
	}
	return packets
}

// receive returns a datagram if one has arrived. It need not wait, as the kernel
// delivers a packet within Flush.
func (b *bed) receive() ([]byte, error) {
	n, _, err := unix.Recvfrom(b.to, b.buf[:], unix.MSG_DONTWAIT)
	return b.buf[:max(n, 0)], err
}

func (b *bed) expect(payloads ...string) {
	for _, want := range payloads {
		if got, err := b.receive(); err != nil || string(got) != want {
			b.Fatalf("%.40q arrived, want %.40q: %v", got, want, err)
		}
	}
}
