package store

import "time"

// StepStatus is where a step stands. Package durable describes each value.
type StepStatus string

// The statuses of a step.
const (
	StepCompleted StepStatus = "completed"
	StepFailed    StepStatus = "failed"
	StepRetrying  StepStatus = "retrying"
	StepWaiting   StepStatus = "waiting"
	StepAsking    StepStatus = "asking"
	StepStarted   StepStatus = "started"
	StepReopened  StepStatus = "reopened"
	StepStopped   StepStatus = "stopped"
	StepOwed      StepStatus = "owed"
	// StepNote is not a call of the workflow's, but a decision of the engine's.
	StepNote StepStatus = "note"
)

// Step is one checkpoint of a run.
type Step struct {
	// Seq is the step's key within its run. It is positive. The engine hands the
	// numbers out in rising order, with gaps, and writes them nearly in order.
	Seq int64
	// Path is the engine's name for the step. It may be many kilobytes long, and
	// a store never searches by it.
	Path   string
	Status StepStatus
	// Fingerprint is what the engine knows the call by, up to 64 bytes. It may be empty.
	Fingerprint []byte
	// Output is the engine's JSON, of any size.
	Output []byte
	// Size is the length of the stored Output. A store sets it when reading and
	// ignores it when writing.
	Size    int
	Started time.Time
	// Duration is kept to the microsecond.
	Duration time.Duration
	// Detail is the engine's JSON, of moderate size. Most steps have none.
	Detail []byte
	// Needs is the ID of another run that the step started or waits for, if any.
	// Only a [Tracker] keeps it, and no store has to return it.
	Needs string
}
