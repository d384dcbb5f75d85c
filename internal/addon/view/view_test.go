package view_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

var spellings = map[string]string{
	"": "", "order/7 100%": "order/7 100%", "日本語\uFFFD": "日本語\uFFFD", "...": "...",
	"caf\xe9 100%": "bytes:caf%E9 100%25", "a\x00\r\n": "bytes:a%00%0D%0A", "..": "bytes:..", "bytes:%41": "bytes:bytes:%2541",
	"\u202Egpj": "bytes:%E2%80%AEgpj",
}

func TestSpellings(t *testing.T) {
	for id, spelled := range spellings {
		assert.Equal(t, spelled, view.ID(id).String())
	}
	assert.Equal(t, "bytes:100%", view.ParseID("bytes:100%"), "text that is no spelling is itself")
}

func FuzzIDSurvivesJSON(f *testing.F) {
	for id := range spellings {
		f.Add(id)
	}
	f.Fuzz(func(t *testing.T, id string) {
		spelled := view.ID(id).String()
		assert.True(t, utf8.ValidString(spelled) && !strings.ContainsFunc(spelled, unicode.IsControl))
		data, err := json.Marshal(view.ID(id))
		require.NoError(t, err)
		var back view.ID
		require.NoError(t, json.Unmarshal(data, &back))
		assert.Equal(t, id, string(back))
	})
}

func TestShapes(t *testing.T) {
	noon := time.Date(2030, 1, 1, 13, 0, 0, 0, time.FixedZone("CET", 3600))
	failure := fmt.Errorf("paying: %w", &durable.StepError{RunID: "r", Step: "pay", Err: errors.Join(durable.ErrUnknownOutcome)})
	for want, shape := range map[string]any{
		`{"id": "bytes:%FF", "workflow": "w", "status": "waiting", "created": "2030-01-01T12:00:00Z", "due": "9999-12-31T23:59:59Z", "input": 9007199254740993}`: view.OfRun(
			durable.Run{ID: "\xff", Workflow: "w", Status: durable.StatusWaiting, Created: noon, Due: noon.AddDate(20_000, 0, 0), Input: []byte("9007199254740993")}),
		`{"seq": 2, "name": "pay", "status": "retrying", "duration_seconds": 1.5, "output_size": 0, "attempts": [{"number": 1, "duration_seconds": 0.25, "error": "no"}]}`: view.OfStep(
			durable.StepRecord{Seq: 2, Name: "pay", Status: durable.StepStatusRetrying, Duration: 1500 * time.Millisecond,
				Attempts: []durable.Attempt{{Number: 1, Duration: time.Second / 4, Error: "no"}}}),
		fmt.Sprintf(`{"message": %q, "kind": "unknown_outcome", "step": "pay", "cause": %q}`, failure, durable.ErrUnknownOutcome): view.OfError(failure),
		`[]`: view.Map(nil, view.OfStat),
		`[{"name": "q", "paused": false, "rate": 5, "per_seconds": 60, "unfinished": 9, "running": 2, "due": 4, "oldest_due": "2030-01-01T12:00:00Z"}]`: view.OfQueues(
			[]durable.QueueRecord{{Name: "q", Rate: 5, Per: time.Minute}}, []durable.Stat{
				{Queue: "q", Status: durable.StatusPending, Runs: 6, Due: 3, OldestDue: noon.Add(time.Hour)},
				{Queue: "q", Status: durable.StatusInterrupted, Runs: 1, Due: 1, OldestDue: noon},
				{Queue: "q", Status: durable.StatusRunning, Runs: 2},
				{Queue: "q", Status: durable.StatusCompleted, Runs: 50},
				{Status: durable.StatusPending, Runs: 70},
			}),
	} {
		got, err := json.Marshal(shape)
		require.NoError(t, err)
		assert.JSONEq(t, want, string(got))
	}
}
