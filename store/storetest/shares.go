package storetest

import (
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var shareCases = []testCase{
	{"Places", sharePlaces},
	{"Spending", shareSpending},
	{"ClockSetBack", shareClockSetBack},
	{"Throttle", shareThrottle},
	{"Race", shareRace},
	{"InOrder", queueInOrder},
	{"DeleteQueue", queueDeleted},
}

// share records a share of the queue "q" at a time, and returns the room that it was decided on.
func (s *subject) share(at time.Time, sh store.Share, unspent ...store.Spending) (room store.Room) {
	s.Helper()
	require.NoError(s, need[store.Limiter](s).Share(s.ctx, store.ShareRequest{
		Queues: []string{"q"}, Unspent: unspent, Clock: func() time.Time { return at },
		Decide: func(decided time.Time, rooms []store.Room) []store.Share {
			assert.True(s, decided.Equal(at), "Decide gets the time of Clock")
			room = rooms[0]
			return []store.Share{sh}
		},
	}))
	return room
}

func spend(cost int, at time.Time) store.Share {
	return store.Share{Spend: store.Spending{Cost: cost, At: at}}
}

func sharePlaces(s *subject) {
	require.Equal(s, store.Queue{Name: "q"}, s.share(now, store.Share{}).Queue, "a queue without a record gets one")
	s.limit("q", store.Limits{Concurrency: 4})
	p := s.other()
	wants := store.Demand{Places: 5, Cost: 70, Since: start, Seen: now}
	p.share(now, store.Share{Places: 3, Wants: wants})
	require.Zero(s, p.share(now, store.Share{Places: 3, Wants: wants}).Taken, "its own places are not another's")

	room := s.share(now, store.Share{})
	require.Equal(s, 3, room.Taken)
	require.Len(s, room.Rivals, 1)
	rival := room.Rivals[0]
	rival.Since, rival.Seen = rival.Since.UTC(), rival.Seen.UTC()
	require.Equal(s, wants, rival)

	s.enqueue("run", 5, on("q"))
	require.True(s, s.takeAll().Held, "attempts that wait go first")
	p.share(now, store.Share{Places: 3})
	require.True(s, s.takeAll("run0").Held, "attempts and runs share the places")
	room = s.share(now, store.Share{})
	require.Equal(s, 4, room.Taken)
	require.Empty(s, room.Rivals)

	p.close()
	s.eventually("a closed Store holds no place", func() bool { return s.share(now, store.Share{}).Taken == 1 })
	s.takeAll("run1", "run2", "run3")
}

func shareSpending(s *subject) {
	need[store.Limiter](s)
	s.limit("q", store.Limits{Rate: 10, Per: time.Minute})
	later := now.Add(20 * time.Second)
	s.share(now, spend(4, now))
	p := s.peer()
	require.Equal(s, 4, p.share(later, spend(6, later)).Spent)
	s.enqueue("run", 3, on("q"))
	s.take(store.TakeRequest{Now: later})

	room := p.share(later, store.Share{}, store.Spending{Cost: 1, At: later})
	require.Equal(s, 9, room.Spent, "what is unspent is given back first")
	s.sameTime(now.Add(time.Minute), room.Frees, "Frees")
	s.take(store.TakeRequest{Now: later}, "run0")
	require.Equal(s, 10, s.share(now.Add(time.Minute-time.Microsecond), store.Share{}).Spent)
	require.Equal(s, 6, s.share(now.Add(time.Minute), store.Share{}).Spent)
	require.Zero(s, s.share(later.Add(time.Minute), store.Share{}).Spent)
}

func shareClockSetBack(s *subject) {
	need[store.Limiter](s)
	s.limit("q", store.Limits{Rate: 10, Per: time.Minute})
	s.share(now, spend(10, now))
	require.Equal(s, 10, s.share(start, store.Share{}).Spent)
	require.Zero(s, s.share(start.Add(time.Minute), store.Share{}).Spent)
}

func shareThrottle(s *subject) {
	s.share(now, store.Share{Throttle: &store.Throttle{From: start, Until: now}})
	s.limit("q", store.Limits{Concurrency: 1})
	s.pause("q", true)
	s.share(now, store.Share{})
	room := s.peer().share(now, store.Share{})
	require.True(s, room.Paused)
	s.sameTime(start, room.Throttle.From, "From")
	s.sameTime(now, room.Throttle.Until, "Until")
}

// shareRace names the queues in both orders, which must not deadlock.
func shareRace(s *subject) {
	limiters := []store.Limiter{need[store.Limiter](s), need[store.Limiter](s.other())}
	for _, name := range []string{"q", "r"} {
		s.limit(name, store.Limits{Rate: 15, Per: time.Hour})
	}
	var granted atomic.Int32
	together(2, func(i int) {
		for range 15 {
			fits := false
			assert.NoError(s, limiters[i].Share(s.ctx, store.ShareRequest{
				Queues: [][]string{{"q", "r"}, {"r", "q"}}[i], Clock: func() time.Time { return now },
				Decide: func(_ time.Time, rooms []store.Room) []store.Share {
					if fits = rooms[0].Spent < 15 && rooms[1].Spent < 15; fits {
						return []store.Share{spend(1, now), spend(1, now)}
					}
					return make([]store.Share, 2)
				},
			}))
			if fits {
				granted.Add(1)
			}
		}
	})
	require.EqualValues(s, 15, granted.Load())
}

func queueInOrder(s *subject) {
	need[store.Limiter](s)
	s.limit("q", store.Limits{InOrder: true})
	s.create("first", on("q"), due(now.Add(time.Hour)))
	s.create("second", on("q"), priority(9))
	s.enqueue("keyed", 2, on("q"), key("k"))
	keyed := s.takeAll("keyed0").Runs[0]
	s.takeAll()
	s.leave(keyed.Claim(), store.Failed)
	s.leave(s.takeAll("keyed1").Runs[0].Claim(), store.Completed)
	require.False(s, s.takeAll().Held, "the first is not due, and the second is behind it")

	first := s.take(store.TakeRequest{Now: now.Add(time.Hour)}, "first").Runs[0]
	s.commit(store.CommitRequest{Claim: first.Claim(), State: &store.State{Status: store.Waiting}, Release: true})
	s.takeAll()
	s.discard("first")
	s.takeAll("second")
}

func queueDeleted(s *subject) {
	need[store.Limiter](s)
	d, limits := need[store.Dispatcher](s), store.Limits{Rate: 1, Per: time.Hour}
	s.limit("q", limits)
	s.share(now, spend(1, now))
	for range 2 {
		require.NoError(s, d.SetQueue(s.ctx, store.SetQueueRequest{Name: "q", Delete: true}))
	}
	queues, err := d.Queues(s.ctx, store.QueuesRequest{})
	require.NoError(s, err)
	require.Empty(s, queues)
	s.limit("q", limits)
	require.Zero(s, s.share(now, store.Share{}).Spent)
}
