package torture

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// kind is what an entry of the ledger tells.
type kind string

const (
	// From executions.
	entered   kind = "entered"   // an execution of the run starts
	began     kind = "began"     // a step's function starts
	produced  kind = "produced"  // it returns Value, which no other attempt does
	refused   kind = "refused"   // it returns a planned error
	retrying  kind = "retrying"  // the engine says that the failed attempt is recorded
	committed kind = "committed" // the engine says that the step's outcome is recorded
	returned  kind = "returned"  // the call returns Value to the workflow, live or replayed
	reached   kind = "reached"   // the workflow is at a point that its client waits for
	blocked   kind = "blocked"   // the run is blocked

	// From clients.
	finished kind = "finished" // the job has the outcome Value
	halted   kind = "halted"   // an error that the fault explains
	trouble  kind = "trouble"  // one that it does not

	// From processes and their supervisor. Run is the process's ID.
	opening kind = "opening"
	opened  kind = "opened"
	paused  kind = "paused"
	fault   kind = "fault"
)

type entry struct {
	Kind            kind
	Run, Exec, Step string
	Attempt         int
	// Asked is how long the ledger was before the step was called.
	Asked int
	Key   string
	Value string
}

func (e entry) String() string {
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%d\t%s\t%s", e.Kind, e.Run, e.Exec, e.Step, e.Attempt, e.Asked, e.Key, e.Value)
}

// entrySize divides a page. A kill can cut a write short only between pages, so
// it never tears an entry.
const entrySize = 512

// ledger is a file that every process appends to. The kernel puts the entries in
// one order, and keeps them when their writer is killed. Nothing can be judged
// without it, so its own failure is a panic.
type ledger struct {
	file *os.File

	mu      sync.Mutex
	entries []entry
	seen    map[entry]bool // by Kind, Run and Step
}

func openLedger(path string) (*ledger, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	return &ledger{file: file, seen: map[entry]bool{}}, err
}

// newLedger returns a ledger that starts with the given entries.
func newLedger(t *testing.T, entries ...entry) *ledger {
	t.Helper()
	l, err := openLedger(filepath.Join(t.TempDir(), "ledger"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, l.file.Close()) })
	for _, e := range entries {
		l.note(e)
	}
	return l
}

var blankLine = strings.Repeat(" ", entrySize-1) + "\n"

func (l *ledger) note(e entry) {
	line := []byte(blankLine)
	copy(line[:entrySize-1], e.String())
	if _, err := l.file.Write(line); err != nil {
		panic(err)
	}
}

func (l *ledger) size() int {
	info, err := l.file.Stat()
	if err != nil {
		panic(err)
	}
	return int(info.Size() / entrySize)
}

// read returns the entries so far, which the caller must not change.
func (l *ledger) read() []entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	data := make([]byte, (l.size()-len(l.entries))*entrySize)
	if _, err := l.file.ReadAt(data, int64(len(l.entries))*entrySize); err != nil {
		panic(err)
	}
	for line := range slices.Chunk(data, entrySize) {
		f := strings.SplitN(string(line), "\t", 8)
		e := entry{Kind: kind(f[0]), Run: f[1], Exec: f[2], Step: f[3], Key: f[6], Value: strings.TrimSpace(f[7])}
		e.Attempt, _ = strconv.Atoi(f[4])
		e.Asked, _ = strconv.Atoi(f[5])
		l.entries = append(l.entries, e)
		l.seen[entry{Kind: e.Kind, Run: e.Run, Step: e.Step}] = true
	}
	return slices.Clip(l.entries)
}

func (l *ledger) has(k kind, run, step string) bool {
	l.read()
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.seen[entry{Kind: k, Run: run, Step: step}]
}

func (l *ledger) all(k kind) []entry {
	var found []entry
	for _, e := range l.read() {
		if e.Kind == k {
			found = append(found, e)
		}
	}
	return found
}

// poll waits for something that another process does.
func poll(ctx context.Context, done func() bool) error {
	for start := time.Now(); !done(); {
		if err := nap(ctx, time.Millisecond+time.Since(start)/20); err != nil {
			return err
		}
	}
	return nil
}

func nap(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
