package voice

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"customeredge/voice/internal/capture"
)

// Shards run a relay. Each starts at the first file of its slice, where it knows
// nothing of the calls in progress. So the one before it reads on until all
// that began in its own slice is over:
//
//	files    |-- slice 1 --|-- slice 2 --|-- slice 3 --|
//	shard 1  ==================>
//	shard 2                .....=============>
//	shard 3                              .....=========>
//
// From there on the next one knows all that a single run would. Each writes a
// journal of all that it saw, and Merge plays only the parts drawn with "=".

const (
	// runUp is how long a shard has read before it judges a new call rightly. At first,
	// it could take the streams of an older call for that one's.
	runUp = 3 * adoptWithin
	// runOut is how long anything is remembered of a call or stream that is over.
	runOut = streamTimeout + 2*afterEnd
)

// An entry is a line of a journal. One field is set.
type entry struct {
	Birth     *birth          `json:",omitempty"`
	Call      *Call           `json:",omitempty"`
	Stream    *Stream         `json:",omitempty"`
	Reporter  *Reporter       `json:",omitempty"`
	Contact   *contactMessage `json:",omitempty"`
	Warning   string          `json:",omitempty"`
	Milestone *milestone      `json:",omitempty"`
	Last      *last           `json:",omitempty"`
}

// A birth ties a shard's own number for a call or stream to a name that all shards give it.
type birth struct {
	item
	Name string
}

// An item is a call or a stream, by its number.
type item struct {
	Number   uint64
	IsStream bool `json:",omitzero"`
}

// A milestone is the moment after a packet at which a shard could take over.
type milestone struct {
	position
	Census census
}

type position struct {
	File   int // among all, in order
	Packet int64
}

// last closes a journal. A shard that has read to the end has a census of that
// moment. Any other hands over at its last milestone, if it has one.
type last struct {
	End *census `json:",omitempty"`
}

// Shard analyzes one of count slices of a capture's files, and writes a journal
// for [Merge]. The index is from 0. It reads past its slice until the calls and
// streams that began in it are over. Of o's functions, only Progress is called.
func Shard(ctx context.Context, src Source, index, count int, o Options, w io.Writer) error {
	if index < 0 || index >= count {
		return fmt.Errorf("there is no shard %d of %d", index+1, count)
	}
	files, first, own, err := slice(src, index, count)
	if err != nil {
		return err
	}
	j := newJournal(w)
	if own == 0 {
		return j.close(last{})
	}
	a := j.analyzer(o)
	leg, places := relayLeg{analyzer: a, own: own}, make(map[string]int)
	for i, name := range files {
		places[name] = i
	}
	err = a.read(ctx, capture.NewFiles(files[first:]), func(b *capture.Batch) bool {
		if !b.Milestone {
			return j.err == nil
		}
		p := &b.Packets[len(b.Packets)-1]
		return j.write(entry{Milestone: &milestone{position{places[p.File], p.Number}, a.census()}}) == nil && !leg.isRun(b.Finished)
	})
	switch {
	case err == nil:
		return j.close(last{})
	case !errors.Is(err, io.EOF):
		return err
	}
	a.endAll()
	return j.close(last{End: new(a.census())})
}

// slice puts files in order, and finds a share of their bytes: own files, from first on.
func slice(src Source, index, count int) (files []string, first, own int, err error) {
	sizes, err := regularFiles(src, "shared out")
	if err != nil {
		return nil, 0, 0, err
	}
	if files, err = capture.InOrder(src.files); err != nil {
		return nil, 0, 0, err
	}
	var total, before int64
	for _, size := range sizes {
		total += size
	}
	for _, name := range files {
		switch cmp.Compare(before/(total/int64(count)+1), int64(index)) {
		case -1:
			first++
		case 0:
			own++
		}
		before += sizes[name]
	}
	return files, first, own, nil
}

// regularFiles returns the size of each of a source's files, which must bear reading again.
func regularFiles(src Source, purpose string) (map[string]int64, error) {
	if len(src.files) == 0 {
		return nil, fmt.Errorf("only files can be %s", purpose)
	}
	sizes := make(map[string]int64)
	for _, name := range src.files {
		info, err := os.Stat(name)
		if name == capture.Stdin || err == nil && !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%q cannot be %s: it has to be a file that can be read twice", name, purpose)
		}
		if err != nil {
			return nil, err
		}
		sizes[name] = info.Size()
	}
	return sizes, nil
}

// A relayLeg decides when a shard may hand over.
type relayLeg struct {
	*analyzer
	own int // files

	stage int
	since time.Duration // the start of that
	// The last that are this shard's to finish.
	lastCall  uint64
	lastFrame int64
}

// The stages of a relayLeg.
const (
	inSlice = iota
	runningUp
	finishing
	runningOut
)

// isRun reports whether the shard has done its part. Finished is how many files it has read to
// their ends.
func (l *relayLeg) isRun(finished int) bool {
	lasted, before := (l.clock - l.since).Abs(), l.stage
	switch {
	case l.stage == inSlice:
		if finished >= l.own {
			l.stage = runningUp
		}
		l.since = l.clock
		return false
	case l.stage == runningUp && lasted < runUp:
		return false
	case l.stage == runningUp:
		l.lastCall, l.lastFrame = l.calls.count, l.summary.Frames
	}
	if l.stage = runningOut; l.isBusy() {
		l.stage = finishing
	}
	if l.stage != before {
		l.since = l.clock
		return false
	}
	return l.stage == runningOut && lasted > runOut
}

// isBusy counts a later leg of a transfer or conference as part of the first.
func (l *relayLeg) isBusy() bool {
	return slices.ContainsFunc(l.streams.all, func(t *track) bool { return !t.ended && t.born <= l.lastFrame }) ||
		slices.ContainsFunc(l.calls.due, func(c *call) bool { return c.group.root().number <= l.lastCall })
}

// A journal writes entries until one fails.
type journal struct {
	out     *bufio.Writer
	encoder *json.Encoder
	err     error
}

func newJournal(w io.Writer) *journal {
	out := bufio.NewWriter(w)
	return &journal{out: out, encoder: json.NewEncoder(out)}
}

// analyzer returns one whose results go into the journal.
func (j *journal) analyzer(o Options) *analyzer {
	o.Packet = nil
	o.Call = func(c Call) error { return j.write(entry{Call: &c}) }
	o.Stream = func(s Stream) error { return j.write(entry{Stream: &s}) }
	o.Reporter = func(r Reporter) error { return j.write(entry{Reporter: &r}) }
	o.Warning = func(text string) { j.note(entry{Warning: text}) }
	a := newAnalyzer(o)
	a.journal = j
	a.calls.offline.contact = func(m contactMessage) { j.note(entry{Contact: &m}) }
	a.calls.offline.began = func(number uint64, id string, at time.Time) {
		j.note(entry{Birth: &birth{item{Number: number}, fmt.Sprintf("the call %s at %s", id, at.Format(time.RFC3339Nano))}})
	}
	return a
}

func (j *journal) beginStream(id int, p *capture.Packet, ssrc uint32) {
	name := fmt.Sprintf("the stream %08X from %s to %s at %s", ssrc, p.Source, p.Destination, p.Time.Format(time.RFC3339Nano))
	j.note(entry{Birth: &birth{item{uint64(id), true}, name}})
}

func (j *journal) note(e entry) {
	if j.err == nil {
		j.err = j.encoder.Encode(e)
	}
}

func (j *journal) write(e entry) error {
	j.note(e)
	return j.err
}

func (j *journal) close(l last) error { return cmp.Or(j.write(entry{Last: &l}), j.out.Flush()) }
