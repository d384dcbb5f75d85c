package runlog

import (
	"bytes"
	"hash/crc32"
	"time"

	"github.com/durable/durable/store"
)

// The JSON names in this file are the stored format. Times are microseconds
// since 1970, and strings of arbitrary bytes are []byte.

// header starts every entry of a log, and holds all of the run but its steps, so
// that the newest entry alone answers a read.
type header struct {
	// Nonce lets a writer know its own entry after a request with no clear outcome.
	Nonce string `json:"nonce"`
	// Floor is the slot of the newest tombstone. Nothing below it counts.
	Floor int64 `json:"floor,omitzero"`
	// Run is nil in a tombstone.
	Run *runRecord `json:"run,omitzero"`

	// Owner names one claim, and is empty once that is released.
	Owner   string        `json:"owner,omitzero"`
	Renewed time.Time     `json:"renewed,omitzero"`
	Lease   time.Duration `json:"lease,omitzero"`

	// Changes holds the latest slots that changed steps, newest first. The oldest
	// of a full list leads to the ones before it. So a reader can ask for many at
	// once, and passes over renewals and all that a restart dropped.
	Changes []int64 `json:"changes,omitzero"`
}

const maxChanges = 64

type runRecord struct {
	ID     []byte `json:"id"`
	Cursor string `json:"cursor"`
	// Epoch is the slot in which the run got its owner, or was created. The slots
	// of an ID go on rising after a deletion.
	Epoch int64 `json:"epoch"`

	Workflow    string `json:"workflow"`
	Parent      []byte `json:"parent,omitempty"`
	Queue       string `json:"queue,omitzero"`
	QueueKey    []byte `json:"queueKey,omitempty"`
	Priority    int    `json:"priority,omitzero"`
	Created     int64  `json:"created"`
	Input       value  `json:"input,omitzero"`
	Fingerprint []byte `json:"fingerprint,omitempty"`

	Status   store.Status `json:"status"`
	Due      int64        `json:"due"`
	Finished int64        `json:"finished"`
	Crashes  int          `json:"crashes,omitzero"`
	Output   value        `json:"output,omitzero"`
	Error    value        `json:"error,omitzero"`
	Detail   value        `json:"detail,omitzero"`
}

// value is some of the engine's JSON: the bytes, or where in the log they are.
type value struct {
	Inline []byte `json:"inline,omitempty"`
	// Slot is zero for the entry that holds this record, and Offset then counts
	// from the start of that entry's values.
	Slot   int64  `json:"slot,omitzero"`
	Offset int64  `json:"offset,omitzero"`
	Size   int64  `json:"size,omitzero"`
	Sum    uint32 `json:"sum,omitzero"`
}

// maxInline is the largest value of a run that is repeated in every header.
const maxInline = 512

func checksum(b []byte) uint32 { return crc32.ChecksumIEEE(b) }

// anchor makes a value that is relative to its entry good anywhere.
func (v *value) anchor(slot, base int64) {
	if v.Size > 0 && v.Slot == 0 {
		v.Slot, v.Offset = slot, v.Offset+base
	}
}

func (r *runRecord) anchor(slot, base int64) {
	for _, v := range []*value{&r.Input, &r.Output, &r.Error, &r.Detail} {
		v.anchor(slot, base)
	}
}

// setSpec leaves Workflow and Created alone.
func (r *runRecord) setSpec(s *store.Spec, values *valueArea) {
	r.Parent, r.Queue, r.QueueKey, r.Priority = []byte(s.Parent), s.Queue, []byte(s.QueueKey), s.Priority
	r.Input, r.Fingerprint = values.inlineOrAdd(s.Input), bytes.Clone(s.Fingerprint)
}

func (r *runRecord) setState(s *store.State, values *valueArea) {
	r.setProgress(s)
	r.Output, r.Error, r.Detail = values.inlineOrAdd(s.Output), values.inlineOrAdd(s.Error), values.inlineOrAdd(s.Detail)
}

// setProgress sets the part of a state that has no values.
func (r *runRecord) setProgress(s *store.State) {
	r.Status, r.Due, r.Finished, r.Crashes = s.Status, s.Due.UnixMicro(), s.Finished.UnixMicro(), s.Crashes
}

// bare returns the run without its values.
func (r *runRecord) bare() store.Run {
	return store.Run{
		ID: string(r.ID), Epoch: r.Epoch, Cursor: r.Cursor,
		Spec: store.Spec{
			Workflow: r.Workflow, Parent: string(r.Parent), Queue: r.Queue, QueueKey: string(r.QueueKey),
			Priority: r.Priority, Created: instant(r.Created), Fingerprint: bytes.Clone(r.Fingerprint),
		},
		State: store.State{Status: r.Status, Due: instant(r.Due), Finished: instant(r.Finished), Crashes: r.Crashes},
	}
}

func instant(micros int64) time.Time { return time.UnixMicro(micros).UTC() }

// change is what one commit did to the steps.
type change struct {
	DropFrom int64        `json:"dropFrom,omitzero"`
	Drop     []int64      `json:"drop,omitempty"`
	Steps    []stepRecord `json:"steps,omitempty"`
}

type stepRecord struct {
	Seq         int64            `json:"seq"`
	Path        string           `json:"path"`
	Status      store.StepStatus `json:"status"`
	Fingerprint []byte           `json:"fingerprint,omitempty"`
	Output      value            `json:"output,omitzero"`
	Started     int64            `json:"started"`
	Duration    int64            `json:"duration,omitzero"`
	Detail      []byte           `json:"detail,omitempty"`
}

func recordStep(s *store.Step, values *valueArea) stepRecord {
	return stepRecord{
		Seq: s.Seq, Path: s.Path, Status: s.Status, Fingerprint: s.Fingerprint, Output: values.add(s.Output),
		Started: s.Started.UnixMicro(), Duration: s.Duration.Microseconds(), Detail: s.Detail,
	}
}

// bare returns the step without its output.
func (r *stepRecord) bare() store.Step {
	return store.Step{
		Seq: r.Seq, Path: r.Path, Status: r.Status, Fingerprint: bytes.Clone(r.Fingerprint), Size: int(r.Output.Size),
		Started: instant(r.Started), Duration: time.Duration(r.Duration) * time.Microsecond, Detail: bytes.Clone(r.Detail),
	}
}
