package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

type parcel struct {
	ID     string
	Weight int
}

func (s *site) shipping(opts ...durable.WorkflowOption) *durable.Workflow[parcel, int] {
	return durable.NewWorkflow("ship", func(ctx context.Context, p parcel) (int, error) { return p.Weight, s.do(ctx, p.ID, nil) }, opts...)
}

func TestStartAllKeepsTheOrderAndTheRulesOfStart(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.shipping(durable.ID("{ID}"), durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1))))
		_, err := w.StartAll(s.ctx, e, []parcel{{"z", 1}, {"", 2}})
		require.ErrorContains(s, err, "input 1")
		_, err = w.StartAll(s.ctx, e, []parcel{{"z", 1}, {"z", 2}})
		require.ErrorIs(s, err, durable.ErrInvalid)
		_, err = w.StartAll(s.ctx, e, []parcel{{"z", 1}, {"y", 2}}, durable.RunID("one"))
		require.ErrorIs(s, err, durable.ErrInvalid)
		assert.Empty(s, s.ids(e, durable.Filter{}))

		handles, err := w.StartAll(s.ctx, e, []parcel{{"z", 1}, {"a", 2}, {"z", 1}, {"m", 3}})
		require.NoError(s, err)
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, []string{"z", "a", "m"}, s.ran())
		weight, err := handles[3].Wait(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, 3, weight)

		handles, err = w.StartAll(s.ctx, e, []parcel{{"a", 2}, {"m", 4}})
		require.ErrorIs(s, err, durable.ErrInputChanged)
		assert.Len(s, handles, 1)
		require.NoError(s, errOf(w.StartAll(s.ctx, e, []parcel{{"a", 2}, {"b", 2}}, durable.RestartIfDone())))
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, []string{"a", "b"}, s.ran())
	})
}

// bulky counts the calls that create runs.
type bulky struct {
	*sqlite.Store
	commits atomic.Int64
}

func (b *bulky) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	b.commits.Add(1)
	return b.Store.Create(ctx, req)
}

func (b *bulky) CreateAll(ctx context.Context, req store.CreateAllRequest) ([]*store.Run, error) {
	b.commits.Add(1)
	return b.Store.CreateAll(ctx, req)
}

func TestStartAllMakesFewCommits(t *testing.T) {
	virtually(t, func(s *site) {
		st := &bulky{Store: s.slowDisk().Store}
		e := s.engineOn(st)
		handles, err := s.shipping().StartAll(s.ctx, e, make([]parcel, 2000))
		require.NoError(s, err)
		assert.EqualValues(s, 1, st.commits.Load())
		assert.Len(s, handles, 2000)
		assert.Len(s, s.ids(e, durable.Filter{}), 2000)
	})
}

func TestStartAllInARunStartsEachOnce(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		fan := func(ctx context.Context) error { return errOf(s.shipping().StartAll(ctx, e, make([]parcel, 3))) }
		s.partly(e, fan)
		require.NoError(s, s.run(e, fan))
		assert.Len(s, s.ids(e, durable.Filter{Workflow: "ship"}), 3)
	})
}

func TestStartTxHappensWithItsTransaction(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.shipping(durable.ID("{ID}"), durable.OnQueue(durable.NewQueue("q", durable.Concurrency(2))))
		db, err := e.DB()
		require.NoError(s, err)
		in := func(p parcel, end func(*sql.Tx) error, opts ...durable.RunOption) error {
			tx, err := db.BeginTx(s.ctx, nil)
			require.NoError(s, err)
			_, err = w.StartTx(s.ctx, e, tx, p, opts...)
			return errors.Join(err, end(tx))
		}
		require.NoError(s, in(parcel{"dropped", 1}, (*sql.Tx).Rollback))
		require.NoError(s, in(parcel{"kept", 1}, (*sql.Tx).Commit))
		queues, err := e.Queues(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, []durable.QueueRecord{{Name: "q", Concurrency: 2}}, queues)
		s.serve(e, w)
		require.NoError(s, wait(s, w.Handle(e, "kept")))
		require.NoError(s, in(parcel{"kept", 1}, (*sql.Tx).Commit))
		require.ErrorIs(s, in(parcel{"kept", 2}, (*sql.Tx).Commit), durable.ErrInputChanged)
		require.ErrorIs(s, in(parcel{"kept", 1}, (*sql.Tx).Commit, durable.RestartIfDone()), durable.ErrInvalid)

		require.NoError(s, s.run(e, func(ctx context.Context) error {
			require.ErrorContains(s, errOf(w.StartTx(ctx, e, new(sql.Tx), parcel{"replayed", 1})), "inside a TxStep")
			return errOf(durable.TxStep(ctx, "order", func(ctx context.Context, tx *sql.Tx) (int, error) {
				attempt := durable.Info(ctx).Attempt
				if _, err := w.StartTx(ctx, e, tx, parcel{fmt.Sprint("attempt", attempt), 1}); err != nil || attempt == 1 {
					return 0, errors.Join(err, errBoom)
				}
				return 0, nil
			}, noDelay))
		}))
		require.NoError(s, wait(s, w.Handle(e, "attempt2")))
		assert.ElementsMatch(s, []string{"kept", "attempt2"}, s.ids(e, durable.Filter{Workflow: "ship"}))
	})
}

func TestWorkerInMemoryNoticesStartTx(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, func() (store.Store, error) { return sqlite.Open(":memory:") })
		e, w := s.engine(), s.shipping()
		s.serve(e, w)
		synctest.Wait()
		db, err := e.DB()
		require.NoError(s, err)
		tx, err := db.Begin()
		require.NoError(s, err)
		h, err := w.StartTx(s.ctx, e, tx, parcel{ID: "a"})
		require.NoError(s, errors.Join(err, tx.Commit()))
		start := time.Now()
		require.NoError(s, wait(s, h))
		assert.Less(s, time.Since(start), time.Second)
		require.ErrorContains(s, errOf(w.StartTx(s.ctx, e, tx, parcel{})), "needs an open transaction")
	})
}
