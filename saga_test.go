package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

var errSoldOut = errors.New("sold out")

// saga books three things, registers undo for each, and then fails.
func (s *site) saga(undo func(string) error) func(context.Context) error {
	task := durable.NewTask("undo", func(_ context.Context, what string) (none, error) {
		s.note("undo " + what)
		return none{}, undo(what)
	}, once)
	return func(ctx context.Context) error {
		for _, what := range []string{"a", "b", "c"} {
			if err := s.do(ctx, what, nil); err != nil {
				return err
			}
			durable.Compensate(ctx, task, what)
		}
		return s.do(ctx, "d", errSoldOut)
	}
}

func TestSagaUndoesNewestFirstAndNeverGoesForwardAgain(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		err := s.run(e, s.saga(func(what string) error { return map[string]error{"b": errBoom}[what] }))
		assert.ErrorIs(s, err, errSoldOut)
		assert.ErrorIs(s, err, errBoom)
		assert.Equal(s, []string{"a", "b", "c", "d", "undo c", "undo b", "undo a"}, s.ran())
		assert.Equal(s, durable.StatusCompensationFailed, s.get(e, "run").Status)

		mended := s.saga(func(string) error { return nil })
		for range 2 {
			err = s.run(e, mended, durable.RestartIfDone())
			assert.ErrorIs(s, err, errSoldOut)
			assert.NotErrorIs(s, err, errBoom)
		}
		assert.Equal(s, []string{"undo b"}, s.ran())
		assert.Equal(s, durable.StatusCompensated, s.get(e, "run").Status)

		assert.ErrorContains(s, e.Retry(s.ctx, "run"), "Rewind")
		assert.ErrorContains(s, e.Rewind(s.ctx, "run", "b"), "to the start")
		require.NoError(s, e.Rewind(s.ctx, "run", ""))
		require.Error(s, s.run(e, mended))
		assert.Len(s, s.ran(), 7)
	})
}

func TestCrashDuringCompensation(t *testing.T) {
	everyStore(t, func(s *site) {
		dying := s.engine()
		require.ErrorIs(s, s.run(dying, s.saga(func(what string) error {
			assert.Equal(s, durable.StatusCompensating, s.get(dying, "run").Status)
			if what == "b" {
				s.crash(dying)
			}
			return nil
		})), durable.ErrInterrupted)
		s.ran()

		e := s.engine()
		err := s.run(e, func(ctx context.Context) error { return s.do(ctx, "new code", nil) })
		assert.ErrorContains(s, err, "owes undo tasks that the workflow did not register")
		assert.ErrorIs(s, s.run(e, s.saga(func(string) error { return nil })), errSoldOut)
		assert.Equal(s, []string{"undo b", "undo a"}, s.ran())
	})
}

func TestResumedLoopUndoesItemsThatFinishedAfterTheFailure(t *testing.T) {
	virtually(t, func(s *site) {
		book := func(ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "l", []int{1, 2, 3, 4}, func(ctx context.Context, i int) (int, error) {
				err := durable.Do(ctx, "book", func(context.Context) error {
					time.Sleep(time.Duration(i) * time.Second)
					return map[int]error{1: errSoldOut}[i]
				}, once)
				if err == nil {
					durable.Compensate(ctx, s.upper(), fmt.Sprint(i))
				}
				return i, err
			}, durable.Concurrency(3)))
		}
		e := s.engine()
		s.partly(e, func(ctx context.Context) error { _ = book(ctx); return nil })
		require.NoError(s, e.Cancel(s.ctx, "run", ""))
		require.Error(s, s.run(e, book))
		assert.ElementsMatch(s, []string{"2", "3"}, s.ran())
	})
}

func TestUndoRegisteredFirstCoversStepsInFlightAtACrash(t *testing.T) {
	virtually(t, func(s *site) {
		fn := func(ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "l", []string{"a", "b", "c"}, func(ctx context.Context, in string) (int, error) {
				durable.Compensate(ctx, s.upper(), in)
				return 0, durable.Do(ctx, "book", untilDone)
			}, durable.Concurrency(2)))
		}
		dying := s.engine()
		first := background(func() error { return s.run(dying, fn) })
		synctest.Wait()
		s.crash(dying)
		require.NoError(s, dying.Close())
		require.Error(s, first())

		e := s.engine()
		require.NoError(s, e.Cancel(s.ctx, "run", "changed my mind"))
		require.ErrorIs(s, s.run(e, fn), durable.ErrCancelled)
		assert.ElementsMatch(s, []string{"a", "b"}, s.ran())
		assert.Equal(s, durable.StatusCompensated, s.get(e, "run").Status)
	})
}

func TestCancelledReplayGetsPastItemsThatCallNoStep(t *testing.T) {
	everyStore(t, func(s *site) {
		fn := func(ctx context.Context) error {
			out, err := durable.ForEach(ctx, "l", []int{1, 2, 3, 4}, func(ctx context.Context, i int) (int, error) {
				if i != 3 {
					return i, nil
				}
				return i, s.do(ctx, "three", nil)
			})
			if err == nil {
				durable.Compensate(ctx, s.upper(), fmt.Sprint(out))
			}
			return err
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, e.Cancel(s.ctx, "run", ""))
		require.ErrorIs(s, s.run(e, fn), durable.ErrCancelled)
		assert.Equal(s, []string{"three", "[1 2 3 4]"}, s.ran())
	})
}

func TestTxStepCommitsWithItsCheckpointOrNotAtAll(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		db, err := e.DB()
		require.NoError(s, err)
		require.NoError(s, errOf(db.ExecContext(s.ctx, "CREATE TABLE lines (n INTEGER)")))
		defer func() { assert.NoError(s, errOf(db.ExecContext(s.ctx, "DROP TABLE lines"))) }()
		insert := func(ctx context.Context, name string, then func(context.Context) error) error {
			return errOf(durable.TxStep(ctx, name, func(ctx context.Context, tx *sql.Tx) (int, error) {
				require.NoError(s, errOf(tx.ExecContext(ctx, "INSERT INTO lines VALUES (1)")))
				return 1, then(ctx)
			}, noDelay))
		}
		fn := func(outer context.Context) error {
			assert.NoError(s, insert(outer, "third time", func(ctx context.Context) error {
				return map[int]error{1: errBoom, 2: errBoom}[durable.Info(ctx).Attempt]
			}))
			assert.ErrorContains(s, insert(outer, "panics", func(context.Context) error { panic("oops") }), "oops")
			for name, misuse := range map[string]func(context.Context) error{
				"get":       func(context.Context) error { return errOf(e.Get(context.Background(), "run")) },
				"step":      func(context.Context) error { return s.do(outer, "inner", nil) },
				"close":     func(context.Context) error { return e.Close() },
				"goroutine": func(ctx context.Context) error { return background(func() error { return e.Cancel(ctx, "run", "") })() },
			} {
				assert.ErrorContains(s, insert(outer, name, misuse), "inside a TxStep", name)
			}
			return nil
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		var rows int
		require.NoError(s, db.QueryRowContext(s.ctx, "SELECT count(*) FROM lines").Scan(&rows))
		assert.Equal(s, 1, rows)
		assert.ErrorContains(s, insert(s.ctx, "x", nil), "outside a run")
	})
}

func TestTxStepThatCannotCommitIsTheStepsFailure(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		db, err := e.DB()
		require.NoError(s, err)
		require.NoError(s, errOf(db.ExecContext(s.ctx, "CREATE TABLE orders (id INTEGER PRIMARY KEY)")))
		require.NoError(s, errOf(db.ExecContext(s.ctx, "CREATE TABLE items (n INTEGER REFERENCES orders DEFERRABLE INITIALLY DEFERRED)")))
		defer func() { assert.NoError(s, errOf(db.ExecContext(s.ctx, "DROP TABLE items; DROP TABLE orders"))) }()
		calls := 0
		fn := func(ctx context.Context) error {
			for _, statement := range []string{"INSERT INTO items VALUES (1)", "ROLLBACK"} {
				_, err := durable.TxStep(ctx, statement, func(ctx context.Context, tx *sql.Tx) (int, error) {
					calls++
					if statement == "ROLLBACK" {
						return 1, tx.Rollback()
					}
					return 1, errOf(tx.ExecContext(ctx, statement))
				}, durable.Retries(1), noDelay)
				var failed *durable.StepError
				assert.ErrorAs(s, err, &failed, statement)
			}
			return nil
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, 4, calls)
		var rows int
		require.NoError(s, db.QueryRowContext(s.ctx, "SELECT count(*) FROM items").Scan(&rows))
		assert.Zero(s, rows)
	})
}
