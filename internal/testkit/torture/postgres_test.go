//go:build unix

package torture

import (
	"database/sql"
	"slices"
	"syscall"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/testkit/pgtest"
)

// lease is short, because every kill leaves runs waiting for that long.
const lease = 600 * time.Millisecond

func newPostgresSite(t *testing.T, server *pgtest.Server, jobs ...job) *site {
	s := newSite(t, nil, jobs...)
	s.orders.Database, s.orders.Lease = server.NewDatabase(t), lease
	// The store's own tables are left for the processes to create, all at once.
	db, err := sql.Open("pgx", s.orders.Database)
	require.NoError(t, err)
	defer db.Close()
	_, err = db.ExecContext(t.Context(), createPostings)
	require.NoError(t, err)
	return s
}

func TestPostgres(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	t.Run("frozen owner", func(t *testing.T) {
		for _, c := range []struct{ flow, point string }{
			{"plain", "in step-1"},
			{"plain", "after step-1"},
			{"postings", "posted post-1"},
		} {
			t.Run(c.point, func(t *testing.T) { frozenOwnerIsFenced(t, server, job{ID: "held", Flow: c.flow, Size: 4}, c.point) })
		}
	})
	t.Run("restart", func(t *testing.T) {
		for _, point := range []string{"in post-1", "posted post-1"} {
			t.Run(point, func(t *testing.T) { restartInsideTxStep(t, server, point) })
		}
	})
	t.Run("storm", func(t *testing.T) {
		quota := scale(3, 200)
		rounds(t, quota, func(t *testing.T, round int, sum tally) {
			rng := random(t)
			s := storm{site: newPostgresSite(t, server, mix(rng, scale(10, 40))...), rng: rng, tally: sum, longFreeze: 2 * lease}
			s.orders.Outages, s.restart = true, func() { server.Restart(t) }
			crew := []mode{underServe, underServe, underServe, underServe}
			if round%3 == 2 {
				crew = crews[0]
			}
			s.rage(crew, min(quota, sum["kills"]+40))
		})
	})
}

// frozenOwnerIsFenced stops an owner at a point, has another finish the run, and
// lets the first go on.
func frozenOwnerIsFenced(t *testing.T, server *pgtest.Server, j job, point string) {
	s := newPostgresSite(t, server, j)
	owner := s.start(underRun, func(o *orders) { o.PauseAt = point })
	s.await("the pause", func() bool { return owner.told(paused) || owner.gone() })
	owner.signal(syscall.SIGSTOP)
	s.ledger.note(entry{Kind: fault, Run: owner.id, Value: "SIGSTOP"})
	s.start(underServe).wait()
	require.True(t, s.finished())

	engine := s.engine()
	defer engine.Close()
	before, thawed := records(t, engine, j.ID), s.ledger.size()
	owner.resume()
	owner.signal(syscall.SIGCONT)
	owner.wait()

	assert.Equal(t, before, records(t, engine, j.ID), "the thawed owner wrote")
	since := s.ledger.read()[thawed:]
	for _, e := range since {
		assert.NotContains(t, []kind{entered, began, retrying, committed, returned}, e.Kind, "the thawed owner went on: %v", e)
	}
	assert.True(t, slices.ContainsFunc(since, func(e entry) bool { return e.Kind == halted }), "it was not told that it had lost the run")
	s.judge()
}

// records returns all that is stored about a run.
func records(t *testing.T, engine *durable.Engine, id string) []any {
	run, err := engine.Get(t.Context(), id)
	require.NoError(t, err)
	all := []any{run}
	for step, err := range engine.Steps(t.Context(), id) {
		require.NoError(t, err)
		all = append(all, step)
	}
	return all
}

// restartInsideTxStep takes the server away from under an open transaction.
func restartInsideTxStep(t *testing.T, server *pgtest.Server, point string) {
	s := newPostgresSite(t, server, job{ID: "postings", Flow: "postings", Size: 3, Salt: 1})
	s.orders.Outages = true
	p := s.start(underServe, func(o *orders) { o.PauseAt = point })
	s.await("the pause", func() bool { return p.told(paused) || p.gone() })
	s.ledger.note(entry{Kind: fault, Value: "server restart"})
	server.Restart(t)
	p.resume()
	p.wait()
	s.judge()
}
