package storetest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"strings"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var transactCases = []testCase{
	{"CommitsBoth", transactCommitsBoth},
	{"RollsBack", transactRollsBack},
	{"OutlivesContext", transactOutlivesContext},
	{"DoCannotCommit", doCannotCommit},
	{"Concurrent", transactConcurrent},
}

// table makes a table of the application's. Its name is new, because stores
// that are fresh may still share a database.
func (s *subject) table() string {
	s.Helper()
	db, name := need[store.Transactor](s).DB(), "storetest_"+strings.ToLower(rand.Text())
	_, err := db.ExecContext(s.ctx, "CREATE TABLE "+name+" (n INTEGER)")
	require.NoError(s, err)
	s.Cleanup(func() {
		_, err := db.Exec("DROP TABLE " + name)
		assert.NoError(s, err)
	})
	return name
}

// recorded checks how many rows the table has, and that "run" has as many steps.
func (s *subject) recorded(table string, want int) {
	s.Helper()
	var rows int
	require.NoError(s, need[store.Transactor](s).DB().QueryRowContext(s.ctx, "SELECT count(*) FROM "+table).Scan(&rows))
	require.Equal(s, want, rows, "the application's rows")
	require.Len(s, s.steps("run"), want)
}

// insertThen is a transaction that adds a row, calls then if it is set, and
// returns req.
func insertThen(s *subject, table string, req store.CommitRequest, then func(*sql.Tx) error) store.TransactRequest {
	calls := 0
	return store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		calls++
		assert.Equal(s, 1, calls, "calls of Do")
		_, err := tx.Exec("INSERT INTO " + table + " (n) VALUES (1)")
		if err == nil && then != nil {
			err = then(tx)
		}
		return req, err
	}}
}

func oneStep(claim store.Claim, seq int) store.CommitRequest {
	return store.CommitRequest{Claim: claim, Steps: []store.Step{step(int64(seq))}}
}

func transactCommitsBoth(s *subject) {
	x, table := need[store.Transactor](s), s.table()
	claim := s.own("run")
	require.NoError(s, x.Transact(s.ctx, insertThen(s, table, oneStep(claim, 1), nil)))
	s.recorded(table, 1)

	last := oneStep(claim, 2)
	last.State, last.Release = &store.State{Status: store.Completed, Finished: now}, true
	require.NoError(s, x.Transact(s.ctx, insertThen(s, table, last, nil)))
	s.recorded(table, 2)
	require.Equal(s, store.Completed, s.peer().acquire("run").Status)
}

func transactRollsBack(s *subject) {
	x, table := need[store.Transactor](s), s.table()
	claim, boom := s.own("run"), errors.New("boom")
	req := oneStep(claim, 1)

	require.ErrorIs(s, x.Transact(s.ctx, insertThen(s, table, req, func(*sql.Tx) error { return boom })), boom)
	s.recorded(table, 0)
	require.PanicsWithValue(s, boom, func() {
		_ = x.Transact(s.ctx, insertThen(s, table, req, func(*sql.Tx) error { panic(boom) }))
	})
	s.recorded(table, 0)
	require.Error(s, x.Transact(s.ctx, insertThen(s, table+"_missing", req, nil)))
	s.recorded(table, 0)

	s.leave(claim, store.Interrupted)
	current := s.claim("run")
	require.ErrorIs(s, x.Transact(s.ctx, insertThen(s, table, req, nil)), store.ErrLost)
	s.recorded(table, 0)

	require.NoError(s, x.Transact(s.ctx, insertThen(s, table, oneStep(current, 1), nil)))
	s.recorded(table, 1)
}

func transactOutlivesContext(s *subject) {
	x, table := need[store.Transactor](s), s.table()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	require.NoError(s, x.Transact(ctx, insertThen(s, table, oneStep(s.own("run"), 1), func(tx *sql.Tx) error {
		cancel()
		_, err := tx.Exec("UPDATE " + table + " SET n = 2")
		return err
	})))
	s.recorded(table, 1)
}

func doCannotCommit(s *subject) {
	x, table := need[store.Transactor](s), s.table()
	req, boom := oneStep(s.own("run"), 1), errors.New("boom")
	require.Error(s, x.Transact(s.ctx, insertThen(s, table, req, func(tx *sql.Tx) error {
		return errors.Join(tx.Commit(), boom)
	})))
	s.recorded(table, 0)

	// Whether the store goes on after the attempt is its choice, but the row and
	// the step stay together.
	err := x.Transact(s.ctx, insertThen(s, table, req, func(tx *sql.Tx) error {
		_ = tx.Commit()
		return nil
	}))
	if err != nil {
		require.ErrorIs(s, err, store.ErrRejected)
		s.recorded(table, 0)
	} else {
		s.recorded(table, 1)
	}
}

func transactConcurrent(s *subject) {
	x, table := need[store.Transactor](s), s.table()
	claim, plain := s.own("run"), s.own("plain")
	together(8, func(i int) {
		assert.NoError(s, x.Transact(s.ctx, insertThen(s, table, oneStep(claim, i+1), nil)))
		assert.NoError(s, s.Commit(s.ctx, oneStep(plain, i+1)))
	})
	s.recorded(table, 8)
	require.Len(s, s.steps("plain"), 8)
}
