package durable_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestObserversSeeEveryChangeAndCannotHurtTheRun(t *testing.T) {
	everyStore(t, func(s *site) {
		var seen []string
		e := s.engine(durable.Observe(func(durable.Event) { panic("observer") }), durable.Observe(func(ev durable.Event) {
			seen = append(seen, strings.TrimSpace(fmt.Sprintf("%s %s%s %.0d", ev.Kind, ev.Step, ev.Status, ev.Attempt)))
			if ev.Kind == durable.StepFailed || ev.Kind == durable.StepRetrying {
				assert.Same(s, errBoom, ev.Err)
			}
			assert.Equal(s, "run", ev.RunID)
			assert.NotZero(s, ev.Time)
		}))
		for _, failure := range []error{errBoom, nil, nil} {
			require.ErrorIs(s, s.run(e, func(ctx context.Context) error {
				_ = s.do(ctx, "a", nil)
				return s.do(ctx, "b", failure, durable.Retries(1), noDelay)
			}), failure)
		}
		assert.Equal(s, []string{
			"run_started running", "step_started a 1", "step_completed a 1",
			"step_started b 1", "step_retrying b 1", "step_started b 2", "step_failed b 2", "run_failed failed",
			"run_retried pending", "run_started running", "step_replayed a", "step_started b 1", "step_completed b 1", "run_completed completed",
			"run_replayed completed",
		}, seen)
		assert.Contains(s, s.logged(), "an observer panicked")
	})
}

func TestTracerWrapsTheContextOfRunsAndAttempts(t *testing.T) {
	everyStore(t, func(s *site) {
		type key struct{}
		e := s.engine(durable.Trace(func(ctx context.Context, start durable.Event) (context.Context, func(durable.Event)) {
			above, _ := ctx.Value(key{}).(string)
			return context.WithValue(ctx, key{}, above+"/"+string(start.Kind)), func(end durable.Event) { s.note(string(end.Kind)) }
		}))
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			return durable.Do(ctx, "x", func(ctx context.Context) error { s.note(ctx.Value(key{}).(string)); return nil })
		}))
		assert.Equal(s, []string{"/run_started/step_started", "step_completed", "run_completed"}, s.ran())
	})
}

func TestLogKeepsATailAndIsQuietOnReplay(t *testing.T) {
	everyStore(t, func(s *site) {
		fn := func(ctx context.Context) error {
			durable.Log(ctx).Info("before the step")
			return durable.Do(ctx, "chatty", func(ctx context.Context) error {
				for i := range 500 {
					durable.Log(ctx).Info("line", "i", i, "odd", "\xff\x00")
				}
				return nil
			})
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, 1, strings.Count(s.logged(), "before the step"))
		assert.Contains(s, s.logged(), "msg=line run=run step=chatty attempt=1 i=0")
		logs := s.steps(e, "run")[0].Attempts[0].Logs
		assert.LessOrEqual(s, len(strings.Join(logs, "")), 8<<10)
		assert.Contains(s, logs[len(logs)-1], "i=499")
	})
}
