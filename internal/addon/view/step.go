package view

import (
	"encoding/json"
	"time"

	"github.com/durable/durable"
)

// StepStatuses returns every status of a step. A listing leaves out the last two unless it names them.
func StepStatuses() []durable.StepStatus {
	return []durable.StepStatus{
		durable.StepStatusCompleted, durable.StepStatusFailed, durable.StepStatusRetrying, durable.StepStatusWaiting, durable.StepStatusAsking,
		durable.StepStatusStarted, durable.StepStatusReopened, durable.StepStatusStopped, durable.StepStatusOwed,
	}
}

// Step is a [durable.StepRecord]. Output is left out if it is too large for a listing.
type Step struct {
	Seq    int64              `json:"seq"`
	Name   ID                 `json:"name"`
	Kind   string             `json:"kind,omitempty"`
	Task   string             `json:"task,omitempty"`
	StepID ID                 `json:"step_id,omitempty"`
	Status durable.StepStatus `json:"status"`
	// Position is that of a failed or retrying step's item in its loop, from 1.
	Position int `json:"position,omitempty"`

	Started  time.Time `json:"started,omitzero"`
	Seconds  float64   `json:"duration_seconds"`
	Until    time.Time `json:"until,omitzero"`
	Run      ID        `json:"run,omitempty"`
	Question string    `json:"question,omitempty"`

	Output     json.RawMessage `json:"output,omitempty"`
	OutputSize int             `json:"output_size"`
	Cached     bool            `json:"cached,omitempty"`
	Error      *Error          `json:"error,omitempty"`
	Attempts   []Attempt       `json:"attempts,omitempty"`
}

// OfStep returns the shape of a step.
func OfStep(s durable.StepRecord) Step {
	v := Step{
		Seq: s.Seq, Name: ID(s.Name), Kind: s.Kind, Task: s.Task, StepID: ID(s.StepID), Status: s.Status, Position: s.Position,
		Started: utc(s.Started), Seconds: s.Duration.Seconds(), Until: utc(s.Until), Run: ID(s.Run), Question: s.Question,
		Output: s.Output, OutputSize: s.OutputSize, Cached: s.Cached, Error: OfError(s.Err),
	}
	if len(s.Attempts) > 0 {
		v.Attempts = Map(s.Attempts, OfAttempt)
	}
	return v
}

// Attempt is a [durable.Attempt].
type Attempt struct {
	Number  int       `json:"number"`
	Started time.Time `json:"started,omitzero"`
	Seconds float64   `json:"duration_seconds"`
	Error   string    `json:"error,omitempty"`
	Logs    []string  `json:"logs,omitempty"`
}

// OfAttempt returns the shape of an attempt.
func OfAttempt(a durable.Attempt) Attempt {
	return Attempt{Number: a.Number, Started: utc(a.Started), Seconds: a.Duration.Seconds(), Error: a.Error, Logs: a.Logs}
}

// Prompt is a [durable.Prompt].
type Prompt struct {
	Run      ID        `json:"run"`
	Step     ID        `json:"step"`
	Question string    `json:"question"`
	Choices  []string  `json:"choices,omitempty"`
	Asked    time.Time `json:"asked"`
	Deadline time.Time `json:"deadline,omitzero"`
}

// OfPrompt returns the shape of an open prompt.
func OfPrompt(p durable.Prompt) Prompt {
	return Prompt{Run: ID(p.RunID), Step: ID(p.Step), Question: p.Question, Choices: p.Choices, Asked: utc(p.Asked), Deadline: utc(p.Deadline)}
}
