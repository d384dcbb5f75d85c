package torture

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// A step that is stopped in flight leaves no record, so only a replay that gets as
// far as the first execution did can undo it. Random kills seldom meet these moments.

func TestRollbackCoversTheItemInFlight(t *testing.T) {
	t.Parallel()
	j := job{ID: "wreck", Flow: "wreck", Size: 4}
	for _, stopAt := range []string{"in book-seat-2", "in undo-seat-0"} {
		bubble(t, stopAt, func(t *testing.T) {
			r := newRig(t, blank(t))
			r.start(nil)
			ctx, stop := context.WithTimeout(t.Context(), patience)
			defer stop()
			// The third item starts before the first fails, and is in flight when it does.
			r.at = func(point string) {
				switch point {
				case "in pay":
					assert.NoError(t, poll(ctx, func() bool { return r.ledger.has(began, j.ID, "book-seat-2") }))
				case "in book-seat-2":
					assert.NoError(t, poll(ctx, func() bool { return r.ledger.has(returned, j.ID, "pay") }))
				}
				if point == stopAt {
					stop()
				}
			}
			_, err := r.outcome(ctx, underRun, j)
			require.ErrorIs(t, err, durable.ErrInterrupted)

			// In the replay, the failure comes before the second item makes room for the third.
			r.at = func(point string) {
				if point == "after book-seat-1" {
					time.Sleep(10 * time.Millisecond)
				}
			}
			r.run(t, underRun, j)
			uphold(t, r.ledger, r.judge(t, j))
		})
	}
}

func TestCancellationCoversTheItemInFlight(t *testing.T) {
	t.Parallel()
	j := job{ID: "trip", Flow: "trip", Size: 3, Salt: 1}
	for _, stopAt := range []string{"in book-0", "in book-1"} {
		bubble(t, stopAt, func(t *testing.T) {
			r := newRig(t, blank(t))
			r.start(nil)
			ctx, stop := context.WithTimeout(t.Context(), patience)
			defer stop()
			r.at = func(point string) {
				if point == stopAt {
					stop()
				}
			}
			_, err := r.outcome(ctx, underRun, j)
			require.ErrorIs(t, err, durable.ErrInterrupted)

			r.at = nil
			require.NoError(t, r.engine.Cancel(t.Context(), j.ID, "the client gave up"))
			outcome, err := r.outcome(t.Context(), underRun, j)
			require.NoError(t, err)
			r.ledger.note(entry{Kind: finished, Run: j.ID, Value: outcome})
			uphold(t, r.ledger, r.judge(t, j))
		})
	}
}
