package durable_test

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

type order struct {
	ID   string `json:"id"`
	Note string
}

func (s *site) orders(opts ...durable.WorkflowOption) *durable.Workflow[order, string] {
	return durable.NewWorkflow("orders", func(ctx context.Context, o order) (string, error) {
		return s.upper().Call(ctx, o.Note)
	}, opts...)
}

func TestCompletedRunReturnsItsOutputAndRunsNothing(t *testing.T) {
	everyStore(t, func(s *site) {
		for range 2 {
			out, err := s.orders(durable.ID("order-{id}")).Run(s.ctx, s.engine(), order{"7", "a"})
			require.NoError(s, err)
			assert.Equal(s, "A", out)
		}
		assert.Equal(s, []string{"a"}, s.ran())
		assert.Empty(s, s.logged(), "a healthy run is silent")

		run := s.get(s.engine(), "order-7")
		assert.Equal(s, durable.StatusCompleted, run.Status)
		assert.JSONEq(s, `{"id":"7","Note":"a"}`, string(run.Input))
		assert.JSONEq(s, `"A"`, string(run.Output))
		assert.False(s, run.Finished.Before(run.Created))
	})
}

func TestDerivedIDFollowsTheInputAndSaysWhenNothingRan(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		for _, note := range []string{"a", "b", "a"} {
			_, err := s.orders().Run(s.ctx, e, order{Note: note})
			require.NoError(s, err)
		}
		assert.Equal(s, []string{"a", "b"}, s.ran())
		assert.Equal(s, 1, strings.Count(s.logged(), "RestartIfDone"))
	})
}

func TestRunWithAnotherInput(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.orders(durable.ID("{ID}"))
		_, err := w.Run(s.ctx, e, order{"1", "a"})
		require.NoError(s, err)
		before := s.get(e, "1")

		_, err = w.Run(s.ctx, e, order{"1", "b"})
		require.ErrorIs(s, err, durable.ErrInputChanged)
		assert.ErrorContains(s, err, "OnInputChange(Reset)")
		assert.Equal(s, before, s.get(e, "1"))

		out, err := w.Run(s.ctx, e, order{"1", "b"}, durable.OnInputChange(durable.Reuse))
		require.NoError(s, err)
		assert.Equal(s, "A", out)

		out, err = w.Run(s.ctx, e, order{"1", "b"}, durable.OnInputChange(durable.Reset))
		require.NoError(s, err)
		assert.Equal(s, "B", out)
		assert.Len(s, s.steps(e, "1"), 1)

		_, err = named("other", func(context.Context) error { return nil }).Run(s.ctx, e, none{}, durable.RunID("1"), durable.OnInputChange(durable.Reset))
		assert.ErrorContains(s, err, `belongs to workflow "orders"`)
	})
}

func TestReuseGoesOnWithTheRecordedInput(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.orders(durable.ID("{ID}"), durable.OnInputChange(durable.Reuse))
		for _, note := range []string{"bad", "good"} {
			_, err := w.Run(s.ctx, e, order{"1", note})
			require.ErrorIs(s, err, errBoom)
		}
		assert.Equal(s, []string{"bad", "bad"}, s.ran())
	})
}

func TestFingerprintReplacesTheComparison(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.orders(durable.ID("{ID}"))
		_, err := w.Run(s.ctx, e, order{"1", "bad"}, durable.Fingerprint("v1"))
		require.ErrorIs(s, err, errBoom)
		out, err := w.Run(s.ctx, e, order{"1", "mended"}, durable.Fingerprint("v1"))
		require.NoError(s, err)
		assert.Equal(s, "MENDED", out)
		assert.Contains(s, string(s.get(e, "1").Input), "mended")

		_, err = w.Run(s.ctx, e, order{"1", "mended"}, durable.Fingerprint("v2"))
		assert.ErrorIs(s, err, durable.ErrInputChanged)
	})
}

func TestRestartIfDoneResumesThenRestarts(t *testing.T) {
	everyStore(t, func(s *site) {
		e, keys := s.engine(), map[string]bool{}
		for _, failure := range []error{errBoom, nil, nil} {
			err := s.run(e, func(ctx context.Context) error {
				return errors.Join(durable.Do(ctx, "a", func(ctx context.Context) error {
					keys[durable.Info(ctx).IdempotencyKey] = true
					s.note("a")
					return nil
				}), s.do(ctx, "b", failure))
			}, durable.RestartIfDone())
			require.ErrorIs(s, err, failure)
		}
		assert.Equal(s, []string{"a", "b", "b", "a", "b"}, s.ran())
		assert.Len(s, keys, 2, "a restart has new idempotency keys")
	})
}

func TestSecondRunOfALiveIDGetsTheSameResult(t *testing.T) {
	for name, failure := range map[string]error{"completed": nil, "failed": errBoom} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				fn := func(ctx context.Context) error {
					return errors.Join(durable.Sleep(ctx, time.Minute), s.do(ctx, "work", failure))
				}
				a, b := s.engine(), s.engine()
				var runs []func() error
				for _, e := range []*durable.Engine{a, a, b} {
					runs = append(runs, background(func() error { return s.run(e, fn, durable.RestartIfDone()) }))
					synctest.Wait()
				}
				for _, result := range runs {
					assert.ErrorIs(s, result(), failure)
				}
				assert.Equal(s, []string{"work"}, s.ran())
			})
		})
	}
}

func TestBadRequestsAreRefusedBeforeAnythingIsStored(t *testing.T) {
	everyStore(t, func(s *site) {
		e, ok := s.engine(durable.MaxPayload(10_000)), order{"1", "a"}
		try := func(in order, opts ...durable.RunOption) error {
			_, err := s.orders().Run(s.ctx, e, in, opts...)
			return err
		}
		_, nan := durable.NewWorkflow("nan", func(context.Context, float64) (none, error) { return none{}, nil }).Run(s.ctx, e, math.NaN())
		_, nameless := named("", nil).Run(s.ctx, e, none{})
		_, bodiless := durable.NewWorkflow[none, none]("w", nil).Run(s.ctx, e, none{})
		_, engineless := s.orders().Run(s.ctx, nil, ok)
		_, _, typo := s.orders().RunJSON(s.ctx, e, json.RawMessage(`{"Nope":1}`))
		for want, err := range map[string]error{
			"Missing":            try(ok, durable.ID("x-{Missing}")),
			"empty":              try(order{}, durable.ID("x-{ID}")),
			"RunID is empty":     try(ok, durable.RunID("")),
			"limit is 4096":      try(ok, durable.RunID(strings.Repeat("x", 4097))),
			"limit is 10000":     try(order{Note: strings.Repeat("x", 10_000)}),
			"UTF-8":              try(order{Note: "\xff"}),
			"Timeout(-1s)":       try(ok, durable.Timeout(-time.Second)),
			"Concurrency(0)":     try(ok, durable.OnQueue(durable.NewQueue("q", durable.Concurrency(0)))),
			"OnInputChange(7)":   try(ok, durable.OnInputChange(7)),
			"NaN":                nan,
			"name of a workflow": nameless,
			"nil function":       bodiless,
			"engine is nil":      engineless,
			"Nope":               typo,
		} {
			assert.ErrorIs(s, err, durable.ErrInvalid, want)
			assert.ErrorContains(s, err, want)
		}
		assert.Empty(s, s.ids(e, durable.Filter{}))
	})
}

func TestRunIDsAreBytes(t *testing.T) {
	everyStore(t, func(s *site) {
		e, ids := s.engine(), []string{"a\x00b", "a\x00c", "\xff", "\xfe", "'; DROP TABLE durable_runs; --", strings.Repeat("x", 4096)}
		for _, id := range ids {
			_, err := s.orders().Run(s.ctx, e, order{Note: "a"}, durable.RunID(id))
			require.NoError(s, err)
		}
		assert.ElementsMatch(s, ids, s.ids(e, durable.Filter{}))
	})
}

func TestRunCannotWaitForItself(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		err := s.run(e, func(ctx context.Context) error {
			_, err := flow(func(context.Context) error { return nil }).Run(ctx, e, none{})
			return err
		})
		assert.ErrorContains(s, err, "would wait for itself")
	})
}

func TestClosedEngine(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		require.NoError(s, e.Close())
		require.NoError(s, e.Close())
		w := flow(func(context.Context) error { return nil })
		_, get := e.Get(s.ctx, "run")
		_, start := w.Start(s.ctx, e, none{})
		_, db := e.DB()
		_, prune := e.Prune(s.ctx, durable.PruneFilter{})
		errs := []error{
			get, start, db, prune, s.run(e, nil), e.Serve(s.ctx, w), wait(s, w.Handle(e, "run")), e.Cancel(s.ctx, "run", ""),
			e.Retry(s.ctx, "run"), e.Delete(s.ctx, "run"), e.SendJSON(s.ctx, "run", "s", nil),
		}
		for _, err := range e.Runs(s.ctx, durable.Filter{}) {
			errs = append(errs, err)
		}
		for i, err := range errs {
			assert.ErrorIs(s, err, durable.ErrClosed, i)
		}
	})
}

func TestOpen(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	e, err := durable.Open(filepath.Join(dir, "new", "folder", "a b#1.db"))
	require.NoError(t, err)
	require.NoError(t, e.Close())

	notes := filepath.Join(dir, "notes.txt")
	require.NoError(t, os.WriteFile(notes, []byte("dear diary, this is no database"), 0o600))
	_, err = durable.Open(notes)
	require.ErrorContains(t, err, "notes.txt")
	kept, _ := os.ReadFile(notes)
	assert.Equal(t, "dear diary, this is no database", string(kept))

	for _, opt := range []durable.Option{durable.MaxPayload(0), durable.TaskDefaults(durable.Retries(-1))} {
		_, err = durable.Open(filepath.Join(dir, "never.db"), opt)
		assert.ErrorIs(t, err, durable.ErrInvalid)
	}
	assert.NoFileExists(t, filepath.Join(dir, "never.db"))
}
