package sqltest

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func seconds(n int) time.Time { return Now.Add(time.Duration(n) * time.Second) }

func ids(runs []store.Run) (list []string) {
	for _, run := range runs {
		list = append(list, run.ID)
	}
	return list
}

// listingMatchesModel pages through random filters, which between them use every
// index, and compares with filtering all runs.
func listingMatchesModel(r *rig) {
	s, gone, random := r.open(), r.open(), rand.New(rand.NewPCG(1, 2))
	statuses := []store.Status{store.Pending, store.Running, store.Waiting, store.Interrupted, store.Completed, store.Failed}
	var all []store.Run
	shape := func(i int, req *store.CreateRequest) {
		req.ID = fmt.Sprint(pick(random, "a", "a", "a", "ab", "b\xff", "b\x00"), i)
		req.Spec = store.Spec{
			Workflow: pick(random, "w", "x", "y"), Queue: pick(random, "", "q", "r"), Parent: pick(random, "", "p", "p\x00"),
			Created: seconds(random.IntN(50)),
		}
		req.State = store.State{Status: pick(random, statuses...), Finished: pick(random, time.Time{}, seconds(random.IntN(50)))}
		all = append(all, store.Run{ID: req.ID, Spec: req.Spec, State: req.State})
	}
	for i := range 20 {
		req := store.CreateRequest{Own: true}
		shape(-i, &req)
		if i%2 == 0 {
			Create(r, s, req)
		} else {
			Create(r, gone, req)
			all[i].Abandon()
		}
	}
	require.NoError(r, gone.Close())
	for i := range 150 {
		Fill(r, s, "", 1, func(_ int, req *store.CreateRequest) { shape(i+1, req) })
	}
	slices.Reverse(all)
	slices.SortStableFunc(all, func(x, y store.Run) int { return y.Created.Compare(x.Created) })

	sometime := func() time.Time { return pick(random, time.Time{}, time.Time{}, seconds(random.IntN(50))) }
	for range 60 {
		req := store.RunsRequest{
			IDPrefix: pick(random, "", "", "a", "ab1", "b\xff", "none"), Workflow: pick(random, "", "", "w"),
			Queue: pick(random, "", "", "q"), Parent: pick(random, "", "", "", "p"),
			Statuses:    pick(random, nil, statuses[1:2], statuses[3:4], statuses[2:5]),
			CreatedFrom: sometime(), CreatedBefore: sometime(), FinishedBefore: sometime(), Limit: pick(random, 3, 20, 500),
		}
		want := ids(slices.DeleteFunc(slices.Clone(all), func(run store.Run) bool { return !req.Match(&run) }))
		var got []string
		for {
			page, err := s.Runs(r.ctx, req)
			require.NoError(r, err)
			if got = append(got, ids(page)...); len(page) < req.Limit {
				break
			}
			req.After = page[len(page)-1].Cursor
		}
		require.Equal(r, want, got, "%+v", req)
	}
}

// takeMatchesModel drains queues whose keys are crowded enough to get lanes of
// their own, and compares each Take with a walk through all runs.
func takeMatchesModel(r *rig) {
	s, random := r.open(), rand.New(rand.NewPCG(3, 4))
	limits := map[string]store.Limits{"keyed": {PerKey: 2}, "narrow": {Concurrency: 3, PerKey: 1}}
	for name, l := range limits {
		require.NoError(r, s.SetQueue(r.ctx, store.SetQueueRequest{Name: name, Limits: &l}))
	}
	var waiting, running []store.Run
	Fill(r, s, "run", 900, func(i int, req *store.CreateRequest) {
		req.Spec.Created, req.State.Due = seconds(i-1000), seconds(pick(random, i-1000, random.IntN(20)))
		req.Spec.Workflow, req.Spec.Priority = pick(random, "w", "w", "w", "x"), pick(random, 0, 0, 0, 1)
		req.Spec.Queue, req.Spec.QueueKey = "keyed", pick(random, "a", "a", "b")
		if i > 800 {
			req.Spec.Queue, req.Spec.QueueKey = pick(random, "", "keyed", "narrow"), pick(random, "", "a", "c", "d")
		}
		waiting = append(waiting, store.Run{ID: req.ID, Spec: req.Spec, State: req.State})
	})
	slices.SortStableFunc(waiting, func(x, y store.Run) int { return cmp.Compare(y.Priority, x.Priority) })

	for round := range 40 {
		req := store.TakeRequest{Workflows: []string{"w", "x"}, Limit: 1 + random.IntN(8), Now: seconds(round)}
		before, held := len(running), false
		waiting = slices.DeleteFunc(waiting, func(run store.Run) bool {
			var inQueue, onKey int
			for _, other := range running {
				if other.Queue == run.Queue {
					if inQueue++; other.QueueKey == run.QueueKey && run.QueueKey != "" {
						onKey++
					}
				}
			}
			switch l := limits[run.Queue]; {
			case len(running)-before == req.Limit || run.Due.After(req.Now):
				return false
			case l.Concurrency > 0 && inQueue >= l.Concurrency || l.PerKey > 0 && onKey >= l.PerKey:
				held = true
				return false
			}
			running = append(running, run)
			return true
		})
		taken, err := s.Take(r.ctx, req)
		require.NoError(r, err)
		require.Equal(r, ids(running[before:]), ids(taken.Runs), "round %d", round)
		if len(taken.Runs) < req.Limit {
			require.Equal(r, held, taken.Held, "round %d", round)
		}
		copy(running[before:], taken.Runs)
		running = slices.DeleteFunc(running, func(run store.Run) bool {
			return random.IntN(3) == 0 && assert.NoError(r, s.Commit(r.ctx, Finish(run.Claim())))
		})
	}
	require.Positive(r, Number(r, s, `SELECT count(*) FROM durable_runs WHERE lane <> 0`), "the test reaches the lanes")
	Sound(r, s)
}

// noWakeIsLost races, from two Stores, each kind of wake with the suspension that
// it must end.
func noWakeIsLost(r *rig) {
	s, other := r.open(), r.open()
	suspend := func(claim store.Claim, wait store.Suspend) {
		assert.NoError(r, s.Commit(r.ctx, store.CommitRequest{Claim: claim, State: &store.State{Status: store.Waiting}, Suspend: &wait, Release: true}))
	}
	for round := range 10 {
		var group sync.WaitGroup
		var due []string
		for i := range 4 {
			id := fmt.Sprint(round, "-", i)
			grandparent, parent, child := Create(r, s, Running("g"+id)), Create(r, s, Running("p"+id)), Create(r, other, Running("c"+id))
			due = append(due, grandparent.RunID, parent.RunID)
			group.Go(func() { suspend(grandparent, store.Suspend{Awaits: []store.Await{{RunID: parent.RunID}}}) })
			group.Go(func() { suspend(parent, store.Suspend{Awaits: []store.Await{{RunID: child.RunID}}}) })
			group.Go(func() { assert.NoError(r, other.Commit(r.ctx, Finish(child))) })

			group.Go(func() {
				_, err := other.Send(r.ctx, store.SendRequest{RunID: "k" + id, Name: "n", Keep: true, Now: Now})
				assert.NoError(r, err)
			})
			group.Go(func() {
				run, _, err := s.Create(r.ctx, Running("k"+id))
				assert.NoError(r, err)
				signals, err := s.Signals(r.ctx, store.SignalsRequest{RunID: run.ID, Names: []string{"n"}})
				if assert.NoError(r, err) && len(signals) > 0 {
					run.Wakes = -1 // It has seen the signal, and has nothing to wait for.
				}
				suspend(run.Claim(), store.Suspend{Wakes: run.Wakes})
			})
			due = append(due, "k"+id)
		}
		group.Wait()
		for _, id := range due {
			require.False(r, Get(r, s, id).Due.IsZero(), "%s sleeps for ever", id)
		}
	}
	Sound(r, s)
}
