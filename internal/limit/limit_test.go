package limit

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// overheard notes the last share that a limiter recorded.
type overheard struct {
	Memory
	last store.Share
}

func (o *overheard) Share(ctx context.Context, req store.ShareRequest) error {
	decide := req.Decide
	req.Decide = func(now time.Time, rooms []store.Room) []store.Share {
		shares := decide(now, rooms)
		o.last = shares[0]
		return shares
	}
	return o.Memory.Share(ctx, req)
}

func granted(t *testing.T, tickets ...*Ticket) (all []bool) {
	synctest.Wait()
	for _, ticket := range tickets {
		ok, _, err := ticket.State()
		require.NoError(t, err)
		all = append(all, ok)
	}
	return all
}

func TestTicketsGoInOrderAndCloseGivesAllBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, end := context.WithCancel(t.Context())
		s := new(overheard)
		s.Set("q", store.Limits{Concurrency: 1})
		l := New(ctx, s, new(clock.Clock), func() {})
		join := func() *Ticket { return l.Join([]Need{{Queue: "q", Cost: 1}}, false) }
		a, b, c, d := join(), join(), join(), join()
		assert.Equal(t, []bool{true, false, false, false}, granted(t, a, b, c, d))
		b.Leave()
		a.Leave()
		assert.Equal(t, []bool{true, false}, granted(t, c, d))
		assert.Equal(t, []int{1, 1}, []int{s.last.Places, s.last.Wants.Places})

		end()
		d.Leave()
		c.Leave()
		l.Close()
		assert.Zero(t, s.last)
	})
}

func TestPaceDoublesUntilItIsOver(t *testing.T) {
	from := time.Unix(1e9, 0)
	var p pace
	require.True(t, p.merge(store.Throttle{From: from, Until: from.Add(8 * time.Second)}, from))
	require.False(t, p.merge(store.Throttle{From: from, Until: from.Add(time.Second)}, from), "a shorter refusal changes nothing")
	for seconds, want := range map[int]int{-3600: unlimited, 0: 0, 7: 0, 8: 1, 9: 2, 12: 16, 19: 2048, 20: unlimited} {
		assert.Equal(t, want, p.allows(from.Add(time.Duration(seconds)*time.Second)), "after %d seconds", seconds)
	}
}
