// Package record defines the JSON that the engine keeps in the Detail and Error
// fields of a store's records. It is part of the stored format: fields may be
// added, and are never renamed or given another meaning.
package record

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/store"
)

// Run is the detail of a run.
type Run struct {
	// Format is that under which the run's first step was recorded. Zero is 1.
	Format int `json:"format,omitempty"`
	// Seed is the random value behind idempotency keys and children's IDs.
	Seed string `json:"seed"`
	// Origin is the idempotency key of the step that started the run, if one did.
	Origin string `json:"origin,omitempty"`
	// Called marks a child whose outcome is that of a step of its parent.
	Called   bool      `json:"called,omitempty"`
	Schedule string    `json:"schedule,omitempty"`
	Tick     time.Time `json:"tick,omitzero"`

	Input Input `json:"input,omitzero"`

	// Timeout becomes Deadline when the run is first executed.
	Timeout  time.Duration `json:"timeout,omitempty"`
	Deadline time.Time     `json:"deadline,omitzero"`
	// Cancel is the reason for a cancellation that has been noticed.
	Cancel string `json:"cancel,omitempty"`
	// TimedOut means that the workflow has been told that its Deadline has passed.
	TimedOut bool `json:"timedOut,omitempty"`
	// Suspensions counts the times that a worker put the run aside, and Resident
	// means that its worker now keeps it in memory instead.
	Suspensions int  `json:"suspensions,omitempty"`
	Resident    bool `json:"resident,omitempty"`
	// Linger is set once the workflow has been seen to call steps from its own
	// goroutines while all of the engine's branches wait.
	Linger bool `json:"linger,omitempty"`

	// Saga is set once the run may have registered an undo task.
	Saga bool `json:"saga,omitempty"`
	// Cause is the failure that began compensation, and Undos the number of undo
	// tasks that were registered then.
	Cause *errrec.Record `json:"cause,omitempty"`
	Undos int            `json:"undos,omitempty"`
	// SkipUndos lets the next execution compensate without the undos that the
	// workflow no longer registers.
	SkipUndos bool `json:"skipUndos,omitempty"`

	// RetriedAt is the highest Seq at the time of the Retry that is under way. A
	// failure with no higher one has not been tried since.
	RetriedAt int64 `json:"retriedAt,omitempty"`
	// Stale names steps without an input that were replayed after a retry had
	// changed the results of a loop before them.
	Stale []string `json:"stale,omitempty"`

	// Only format 1 writes the next three.
	//
	// Blamed names the tasks whose failures the run's error wraps or, for a
	// completed run, those that made loop items fail. Each is escaped as in a path.
	Blamed []string `json:"blamed,omitempty"`
	// MendedFrom and MendedTo enclose the Seqs of the steps that were recorded after
	// a failure which has since been retried with success.
	MendedFrom int64 `json:"mendedFrom,omitempty"`
	MendedTo   int64 `json:"mendedTo,omitempty"`

	FailedItems int    `json:"failedItems,omitempty"`
	Loops       []Loop `json:"loops,omitempty"`
}

// Input is what a run keeps about its input, beside the JSON and the fingerprint.
type Input struct {
	// Exact is the input's exact fingerprint in hexadecimal, if that is another.
	Exact string `json:"exact,omitempty"`
	// Residue is what JSON loses of the input, as package residue writes it.
	Residue json.RawMessage `json:"residue,omitempty"`
	// Lost says what cannot be rebuilt even so.
	Lost string `json:"lost,omitempty"`
	// Unknown means that the input was stored under format 1, which kept none of these.
	Unknown bool `json:"unknown,omitempty"`
	// Wanted means that an execution could not rebuild the input, and that none has had
	// the caller's value since.
	Wanted bool `json:"wanted,omitempty"`
}

// Equal reports whether two records say the same.
func (in Input) Equal(other Input) bool {
	return in.Exact == other.Exact && bytes.Equal(in.Residue, other.Residue) && in.Lost == other.Lost &&
		in.Unknown == other.Unknown && in.Wanted == other.Wanted
}

// Format is the format of a new run.
const Format = 2

// Legacy reports whether the run began under format 1, whose records lack the
// engine's decisions.
func (r *Run) Legacy() bool { return r.Format < 2 }

// Loop is the progress of a loop.
type Loop struct {
	Loop     string `json:"loop"`
	Done     int    `json:"done"`
	Failed   int    `json:"failed,omitempty"`
	Replayed int    `json:"replayed,omitempty"`
	Total    int    `json:"total"`
	Ended    bool   `json:"ended,omitempty"`
}

// Step is the detail of a step. One that succeeds at once, without logging, has none.
type Step struct {
	// Spent counts the failed attempts since the step last got fresh ones.
	Spent    int       `json:"spent,omitempty"`
	Attempts []Attempt `json:"attempts,omitempty"`
	// Until is when the next attempt is due, or when a wait ends.
	Until time.Time `json:"until,omitzero"`

	// Refusals counts the last attempts that were throttled, and Refused is when the first was.
	Refusals int       `json:"refusals,omitempty"`
	Refused  time.Time `json:"refused,omitzero"`
	// Cached means that the result came from the cache.
	Cached bool `json:"cached,omitempty"`

	Error *errrec.Record `json:"error,omitempty"`
	// Begun is the Seq under which a failed step started. Its record takes a new
	// Seq when it fails, so a higher Seq means a step that started after that.
	Begun int64 `json:"begun,omitempty"`
	// First is the Seq under which it started the first time, before any retry.
	First int64 `json:"first,omitempty"`
	// Position is the place, from 1, of the loop's item in which the step failed.
	Position int `json:"position,omitempty"`
	// Unknown marks a failure after which the step's effect may have happened.
	Unknown bool `json:"unknown,omitempty"`

	// Cut is set if the end of the call's context ended the call.
	Cut *Cut `json:"cut,omitempty"`
	// Lag is how far the step's race was behind the wall clock when the record was
	// written, because of an outage.
	Lag time.Duration `json:"lag,omitempty"`
	// Held counts the interruptions of a wait that was over and let its rivals catch up.
	Held int `json:"held,omitempty"`

	// Seed, if set, stands in for the run's in the step's idempotency key.
	Seed string `json:"seed,omitempty"`

	// Run is the ID of the run that the step awaits. IDs are bytes, which JSON
	// strings cannot hold.
	Run []byte `json:"run,omitempty"`
	// Spawned means that the step's run has spawned that one, although another did so first.
	Spawned bool `json:"spawned,omitempty"`

	Question string   `json:"question,omitempty"`
	Choices  []string `json:"choices,omitempty"`
	// Mailbox is the name of the signal that answers the question.
	Mailbox string `json:"mailbox,omitempty"`
	// Reworded counts the times that the question changed while it was open.
	Reworded int `json:"reworded,omitempty"`
	// Again means that the run has had another prompt of the same name.
	Again bool `json:"again,omitempty"`
}

// Cut is how a context that the workflow made had ended.
type Cut struct {
	// Deadline tells a deadline from a cancellation.
	Deadline bool `json:"deadline,omitempty"`
	// Caused means that the cancellation came with a cause, as an errgroup's does.
	Caused bool `json:"caused,omitempty"`
	// By holds the Seqs of the failures that the cause wraps.
	By []int64 `json:"by,omitempty"`
}

// Err returns the error of a context that has ended in this way.
func (c *Cut) Err() error {
	if c.Deadline {
		return context.DeadlineExceeded
	}
	return context.Canceled
}

// Stop is the note of a loop that did not start all of its items, or of a Parallel
// that called off its branches.
type Stop struct {
	// Begun is the place, from 1, of the last item that was started.
	Begun int `json:"begun,omitempty"`
	// Branch is the one whose failure called off the rest, escaped as in a path.
	Branch string `json:"branch,omitempty"`
	// Cut is set if a context stopped them, rather than an item or the run.
	Cut *Cut `json:"cut,omitempty"`
}

// Blame is the note of the failures that a run ended with.
type Blame struct {
	Seqs []int64 `json:"seqs,omitempty"`
	// Last adds the failures that no step followed, and All every failure.
	Last bool `json:"last,omitempty"`
	All  bool `json:"all,omitempty"`
}

// Attempt is one attempt of a step.
type Attempt struct {
	Number   int           `json:"number"`
	Started  time.Time     `json:"started"`
	Duration time.Duration `json:"duration"`
	Error    string        `json:"error,omitempty"`
	Logs     []string      `json:"logs,omitempty"`
}

// Schedule is the detail of a schedule.
type Schedule struct {
	Workflow string `json:"workflow"`
	Spec     string `json:"spec"`
	Zone     string `json:"zone,omitempty"`
	// Seen is the instant up to which ticks have been dealt with.
	Seen time.Time `json:"seen"`
	Next time.Time `json:"next"`
	// Backlog holds the ticks that wait for room, and Active the runs that take it.
	Backlog []time.Time `json:"backlog,omitempty"`
	Active  []string    `json:"active,omitempty"`
	LastRun string      `json:"lastRun,omitempty"`
	Skipped int         `json:"skipped,omitempty"`
}

const (
	keptAttempts = 32
	keptText     = 4 << 10
)

// Add appends an attempt, keeping the first and the latest ones, so that a step
// that retries for ever has a record of bounded size.
func (s *Step) Add(a Attempt) {
	a.Error = Clip(a.Error, keptText)
	if len(s.Attempts) == keptAttempts {
		s.Attempts = append(s.Attempts[:1], s.Attempts[2:]...)
	}
	s.Attempts = append(s.Attempts, a)
}

// Clip makes text that is only for display valid UTF-8 without NUL, of about
// limit bytes at most.
func Clip(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}

// Encode returns the JSON of one of this package's records.
func Encode[T Run | Step | Stop | Blame | Schedule | errrec.Record](v *T) []byte {
	// Only a time past the year 9999 fails, and Instant keeps those out.
	data, _ := json.Marshal(v)
	return data
}

// Instant returns t as records and stores keep it: in UTC, rounded up to the
// microsecond so that no wait ends early, and within the years that they hold.
func Instant(t time.Time) time.Time {
	earliest, latest := time.Unix(1, 0), time.Date(9000, 1, 1, 0, 0, 0, 0, time.UTC)
	switch {
	case t.Before(earliest):
		t = earliest
	case t.After(latest):
		t = latest
	}
	return t.Add(time.Microsecond - 1).Truncate(time.Microsecond).UTC()
}

// OfRun decodes a run's detail.
func OfRun(r *store.Run) (Run, error) {
	var d Run
	if err := json.Unmarshal(r.Detail, &d); err != nil {
		return d, fmt.Errorf("durable: run %q: its record is damaged: %w; restore a backup, or Delete the run and start it again", r.ID, err)
	}
	return d, nil
}

// OfStep decodes a step's detail.
func OfStep(s *store.Step) (Step, error) {
	var d Step
	if len(s.Detail) == 0 {
		return d, nil
	}
	if err := json.Unmarshal(s.Detail, &d); err != nil {
		return d, fmt.Errorf("the record of step %q is damaged: %w; restore a backup, or Rewind the run to the start", s.Path, err)
	}
	return d, nil
}

// OfSchedule decodes a schedule's detail.
func OfSchedule(s *store.Schedule) (Schedule, error) {
	var d Schedule
	if err := json.Unmarshal(s.Detail, &d); err != nil {
		return d, fmt.Errorf("durable: schedule %q: its record is damaged: %w", s.Name, err)
	}
	return d, nil
}

// EncodeError returns the stored form of a run's error, or nil for nil.
func EncodeError(err error) []byte {
	if err == nil {
		return nil
	}
	return Encode(errrec.Capture(err))
}

// ErrorOf rebuilds a run's error, or returns nil if it has none.
func ErrorOf(r *store.Run) error {
	if len(r.Error) == 0 {
		return nil
	}
	var rec errrec.Record
	if err := json.Unmarshal(r.Error, &rec); err != nil {
		return fmt.Errorf("durable: run %q: the record of its error is damaged: %w", r.ID, err)
	}
	return rec.Err()
}
