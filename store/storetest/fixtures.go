package storetest

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

const workflow = "job"

// Both times are far from any real clock, so that a store which looks at its own
// is found out. Runs are created just after start.
var (
	start = time.Date(2101, 2, 3, 4, 5, 6, 789012000, time.UTC)
	now   = start.Add(time.Hour)
)

var allStatuses = []store.Status{
	store.Pending, store.Running, store.Waiting, store.Interrupted, store.Blocked, store.Completed,
	store.Failed, store.Cancelled, store.Compensating, store.Compensated, store.CompensationFailed,
}

// oddText is text that a store might take for syntax.
const oddText = "'; DROP TABLE x; -- \"%_\\ $1 ? ../é世😀\n"

// oddJSON changes if it is parsed and written again.
func oddJSON(tag string) []byte {
	return []byte(` {"z": 1.10, "a":[9007199254740993,1e400], "a":"\u0000\ud800<é>\/",` + "\n\t" + `"tag":"` + tag + `"} `)
}

// oddIDs returns distinct IDs that a store might confuse, cut short or refuse.
func oddIDs() []string {
	long := string(noise(1, 4095))
	return []string{
		"a", "A", "a ", "a\x00", "a\x00b", "\x00", "\xff", "\xfe", "\xff\xff", "\ufffd", "\u00e9", "e\u0301",
		"1", "01", "1.0", ".", "..", "../a", "a/", "a/b", `a\b`, "a%2Fb", "%", "_", "NUL", oddText,
		long + "x", long + "y", long,
	}
}

// noise returns n bytes that do not compress.
func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // It never fails.
	return b
}

// bigJSON returns a JSON string of about n bytes.
func bigJSON(seed byte, n int) []byte {
	return append(base64.StdEncoding.AppendEncode([]byte{'"'}, noise(seed, n/4*3)), '"')
}

// edit changes the description of a run.
type edit func(*store.CreateRequest)

func owned(r *store.CreateRequest) { r.Own = true }

func status(s store.Status) edit { return func(r *store.CreateRequest) { r.State.Status = s } }
func due(t time.Time) edit       { return func(r *store.CreateRequest) { r.State.Due = t } }
func crashes(n int) edit         { return func(r *store.CreateRequest) { r.State.Crashes = n } }
func priority(n int) edit        { return func(r *store.CreateRequest) { r.Spec.Priority = n } }
func of(name string) edit        { return func(r *store.CreateRequest) { r.Spec.Workflow = name } }
func on(queue string) edit       { return func(r *store.CreateRequest) { r.Spec.Queue = queue } }
func key(k string) edit          { return func(r *store.CreateRequest) { r.Spec.QueueKey = k } }
func parent(id string) edit      { return func(r *store.CreateRequest) { r.Spec.Parent = id } }

func finished(s store.Status, at time.Time) edit {
	return func(r *store.CreateRequest) { r.State = store.State{Status: s, Finished: at} }
}

// full sets every field of a run.
func full(r *store.CreateRequest) {
	r.Spec = store.Spec{
		Workflow: "w" + oddText, Parent: "p\x00\xff", Queue: "q" + oddText, QueueKey: "k\x00\xfe",
		Priority: -1 << 31, Created: r.Spec.Created, Input: oddJSON("input"), Fingerprint: []byte{0, 0xff, 1, 0},
	}
	r.State = store.State{
		Status: store.Failed, Due: now.Add(time.Microsecond), Finished: now, Crashes: 3,
		Output: oddJSON("output"), Error: oddJSON("error"), Detail: oddJSON("detail"),
	}
}

func step(seq int64) store.Step {
	return store.Step{
		Seq: seq, Path: fmt.Sprint("step/", seq), Status: store.StepCompleted,
		Output: fmt.Append(nil, seq), Started: now, Duration: time.Millisecond,
	}
}

func stepWith(seq int64, s store.StepStatus) store.Step {
	st := step(seq)
	st.Status = s
	return st
}

func fullStep(seq int64) store.Step {
	return store.Step{
		Seq: seq, Path: oddText, Status: store.StepRetrying, Fingerprint: []byte{0, 0xff, 2, 0},
		Output: oddJSON("output"), Started: now, Duration: 1000*time.Hour + time.Microsecond, Detail: oddJSON("detail"),
	}
}

// project maps a slice, and gives nil for an empty one.
func project[T, U any](in []T, fn func(T) U) []U {
	var out []U
	for _, v := range in {
		out = append(out, fn(v))
	}
	return out
}

func ids(runs []store.Run) []string { return project(runs, func(r store.Run) string { return r.ID }) }

func seqs(steps []store.Step) []int64 {
	return project(steps, func(s store.Step) int64 { return s.Seq })
}

// plain copies b, and gives nil for an empty slice.
func plain(b []byte) []byte { return append([]byte(nil), b...) }

// plainRun removes the differences that the contract allows.
func plainRun(r store.Run) store.Run {
	r.Created, r.Due, r.Finished = r.Created.UTC(), r.Due.UTC(), r.Finished.UTC()
	r.Input, r.Fingerprint = plain(r.Input), plain(r.Fingerprint)
	r.Output, r.Error, r.Detail = plain(r.Output), plain(r.Error), plain(r.Detail)
	return r
}

func plainStep(s store.Step) store.Step {
	s.Started = s.Started.UTC()
	s.Fingerprint, s.Output, s.Detail = plain(s.Fingerprint), plain(s.Output), plain(s.Detail)
	return s
}

func (r *rig) sameRun(want, got store.Run) {
	r.Helper()
	require.Equal(r, plainRun(want), plainRun(got))
}

// holds checks a run's Spec and State.
func (r *rig) holds(spec store.Spec, state store.State, got store.Run) {
	r.Helper()
	r.sameRun(store.Run{Spec: spec, State: state}, store.Run{Spec: got.Spec, State: got.State})
}

// sameSteps checks that steps were read whole, as they were written.
func (r *rig) sameSteps(written, got []store.Step) {
	r.Helper()
	require.Equal(r, project(written, func(s store.Step) store.Step {
		s.Size = len(s.Output)
		return plainStep(s)
	}), project(got, plainStep))
}

func (r *rig) sameTime(want, got time.Time, what string) {
	r.Helper()
	require.True(r, want.Equal(got), "%s is %v, not %v", what, got, want)
}

// sameBytes compares values that are too large to print.
func (r *rig) sameBytes(want, got []byte, what string) {
	r.Helper()
	require.True(r, bytes.Equal(want, got), "%s differs: wrote %d bytes, read %d", what, len(want), len(got))
}

// scribble overwrites slices, to show whether a store still refers to them.
func scribble(slices ...[]byte) {
	for _, b := range slices {
		for i := range b {
			b[i] = '#'
		}
	}
}
