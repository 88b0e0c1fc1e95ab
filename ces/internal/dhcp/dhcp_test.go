package dhcp

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

const sample = `1700002000 02:00:00:AB:00:01 10.1.0.12 Laptop 01:02:00:00:ab:00:01
0 02:00:00:00:00:02 10.1.0.11 * *
1700001000 02:00:00:00:00:03 10.1.0.13 expired *
1700002000 02:00:00:00:00:04 10.1.0.14 my_phone *
1700002000 20-00:01 10.1.0.15 laptop *
1700002000 02:00:00:00:00:06 10.1.0.12 older *
soon 02:00:00:00:00:07 10.1.0.17 bad *
1700002000 nothing 10.1.0.18 bad *
duid 00:01:00:01:2c:00:00:00:02:00:00:00:00:01
1700002000 1234 2001:db8::5 six 00:01:00:01
1700002000 02:00:00:00:00:09 10.1.0.19 cut-sh`

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// readOnce is one poll of a watcher that has no earlier leases to wait for.
func readOnce(path string, now time.Time) ([]Lease, error) {
	text, err := readFile(path)
	entries, _ := parse(text)
	return leasesOf(inForce(entries, now)), err
}

func TestRead(t *testing.T) {
	const want = "[{ 10.1.0.11 02:00:00:00:00:02 } {laptop 10.1.0.12 02:00:00:ab:00:01 } {my-phone 10.1.0.14 02:00:00:00:00:04 } { 10.1.0.15 20-00:01 laptop}]"
	path := filepath.Join(t.TempDir(), "leases")
	if got, err := readOnce(path, time.Now()); got != nil || err != nil {
		t.Errorf("no file: %v, %v", got, err)
	}
	for _, text := range []string{sample, "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n")} {
		write(t, path, text)
		if got, err := readOnce(path, time.Unix(1700001000, 0)); fmt.Sprint(got) != want {
			t.Errorf("got %v, %v", got, err)
		}
	}
}

func TestReadOfSomethingElse(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "big", strings.Repeat("\n", maxFileSize+1))
	write(t, "wide", "\xff\xfe0\x00")
	if err := syscall.Mkfifo("pipe", 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{".": "not a plain file", "pipe": "not a plain file", "big": "larger than 8 MiB", "wide": "UTF-16"} {
		if _, err := readOnce(path, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

// A watch is a running Watch, on synctest's clock.
type watch struct {
	*testing.T
	path    string
	reports chan string
}

func watching(t *testing.T, text string, test func(w watch)) {
	synctest.Test(t, func(t *testing.T) {
		w := watch{t, filepath.Join(t.TempDir(), "leases"), make(chan string, 100)}
		w.write(text)
		go Watch(t.Context(), w.path, func(leases []Lease) {
			var names []string
			for _, l := range leases {
				names = append(names, l.Name)
			}
			w.reports <- fmt.Sprint(names)
		}, func(string) { w.reports <- "skipped" }, func(error) { w.reports <- "failed" })
		synctest.Wait()
		test(w)
	})
}

func (w watch) write(text string) {
	write(w.T, w.path, text)
	if err := os.Chtimes(w.path, time.Now(), time.Now()); err != nil {
		w.Fatal(err)
	}
}

// after checks all that is reported as d passes.
func (w watch) after(d time.Duration, want string) {
	w.Helper()
	<-time.After(d)
	synctest.Wait()
	var got string
	for len(w.reports) > 0 {
		got += <-w.reports
	}
	if got != want {
		w.Fatalf("got %q, want %q", got, want)
	}
}

func line(name string, host int, expiry int64) string {
	return fmt.Sprintf("%d 02:00:00:00:00:%02x 10.1.0.%d %s *\n", expiry, name[0], host, name)
}

func TestWatchFollowsChanges(t *testing.T) {
	watching(t, line("a", 1, 0), func(w watch) {
		w.after(pollEvery, "[a]")
		w.after(time.Minute, "")
		w.write(line("b", 1, 0)) // the address passes on, and the size stays
		w.after(pollEvery, "[b]")
		w.write(line("c", 2, time.Now().Unix()+60) + line("b", 1, 0))
		w.after(pollEvery, "[b c]")
		w.write(line("c", 2, time.Now().Unix()+120))
		w.after(shortGrace+pollEvery, "[c]")
		w.after(118*time.Second, "")
		w.after(time.Second, "[]")
	})
}

func TestWatchHidesEveryStageOfARewrite(t *testing.T) {
	whole := line("alpha", 1, 0) + line("beta", 2, 0) + line("gamma", 3, 0)
	watching(t, "", func(w watch) {
		w.after(time.Second, "") // it may have started in the middle of one
		w.write(whole)
		w.after(2*pollEvery, "[alpha beta gamma]")
		for n := range whole {
			w.write(whole[:n])
			if n > 0 && whole[n-1] == '\n' {
				w.after(shortGrace, "")
			} else {
				w.after(longGrace, "")
			}
			w.write(whole)
			w.after(pollEvery, "")
		}
		w.write("")
		w.after(longGrace/2, "")
		w.write(line("alpha", 1, 0))
		w.after(shortGrace/2, "")
		w.write("")
		w.after(longGrace+pollEvery, "[]")
	})
}

func TestWatchOutlastsAFailure(t *testing.T) {
	watching(t, "", func(w watch) {
		w.after(longGrace, "[]")
		w.write(line("a", 1, 0) + line("b", 2, time.Now().Unix()+30))
		w.after(pollEvery, "[a b]")
		w.write("\x00")
		w.after(time.Minute, "failed[a]")
		w.write(line("c", 1, 0))
		w.after(pollEvery, "[c]")
	})
}

func TestEveryMachineThatGivesANameHasOne(t *testing.T) {
	long := strings.Repeat("x", 62)
	for given, want := range map[string]string{
		"ESP_1A2B3C": "esp-1a2b3c", "pc.example.com": "pc", "_tv-": "tv", "Kim's-Büro": "kim-s-b-ro", long + "_y": long, "*": "",
	} {
		if e, ok := parseLine(line(given, 1, 0)); !ok || e.Name != want {
			t.Errorf("%s is called %q", given, e.Name)
		}
	}
	watching(t, line("a_b", 1, 0)+line("a-b", 2, 0), func(w watch) { w.after(pollEvery, "[ a-b]") })
}

func TestALengthLastsWhileItIsInTheFile(t *testing.T) {
	watching(t, line("a", 1, 120)+line("b", 2, 43200)+line("expired", 3, 1), func(w watch) {
		w.after(pollEvery, "[a b]")
		w.after(5*time.Minute, "") // a renewal changes nothing in such a file
		w.write(line("b", 2, 43200))
		w.after(shortGrace+pollEvery, "[b]")
	})
}

func TestASkippedLineIsToldOnce(t *testing.T) {
	const others = "duid 00:01\n0 1234 2001:db8::5 six 00:01\n0 T12 fd00::5 * 00:01\nvendorclass 10.1.0.1 61:62\n \n"
	watching(t, line("a", 1, 0)+others+"soon nothing\n", func(w watch) {
		w.after(pollEvery, "skipped[a]")
		w.write("")
		w.after(pollEvery, "")
		w.write("soon nothing\n" + line("a", 1, 0) + line("b", 2, 0))
		w.after(pollEvery, "[a b]")
		w.write(line("a", 1, 0) + line("b", 2, 0) + "0 02:00:00:00:00:09 10.1.0.300 c *") // and no more comes
		w.after(longGrace+pollEvery, "skipped")
	})
}

// FuzzParse checks what Watch relies on: a file cut short has no lease that the whole one lacks.
func FuzzParse(f *testing.F) {
	f.Add(sample, uint16(35))
	f.Fuzz(func(t *testing.T, text string, cut uint16) {
		whole, _ := parse(text)
		part, _ := parse(strings.ToValidUTF8(text[:int(cut)%(len(text)+1)], ""))
		for i, e := range part {
			if text == strings.ToValidUTF8(text, "") && (i >= len(whole) || e != whole[i]) {
				t.Fatalf("%v is not in %v", e, whole)
			}
		}
		for _, e := range whole {
			if !e.Addr.Is4() || strings.Trim(e.Name+e.MAC, "abcdefghijklmnopqrstuvwxyz0123456789:-") != "" {
				t.Fatalf("%q", e.Lease)
			}
		}
	})
}
