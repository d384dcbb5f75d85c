package progressbar

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// recorder keeps each write.
type recorder struct {
	mu     sync.Mutex
	writes []string
}

func (r *recorder) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.writes = append(r.writes, string(p))
	return len(p), nil
}

func (r *recorder) take() []string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	writes := r.writes
	r.writes = nil
	return writes
}

// rows returns the lines of the latest frame.
func (r *recorder) rows(t *testing.T) []string {
	t.Helper()
	time.Sleep(frameEvery)
	writes := r.take()
	require.NotEmpty(t, writes)
	_, body, ok := strings.Cut(writes[len(writes)-1], wrapOff+"\r\n")
	require.True(t, ok, "%q is not a frame", writes[len(writes)-1])
	return strings.Split(strings.TrimSuffix(body, restoreCursor+wrapOn), "\r\n")
}

// inBubble runs a test on a terminal of that width, or on none for 0.
func inBubble(t *testing.T, columns int, test func(*testing.T, *Board, *recorder)) {
	synctest.Test(t, func(t *testing.T) {
		out := &recorder{}
		b := New(out)
		if columns > 0 {
			b.size = func() (int, int) { return columns, 24 }
		}
		defer b.Close()
		b.Begin("r")
		b.Working("r")
		test(t, b, out)
	})
}

func TestBarHasRateAndTimeLeft(t *testing.T) {
	inBubble(t, 80, func(t *testing.T, b *Board, out *recorder) {
		b.Update("r", Count{Loop: "resize", Total: 1000})
		time.Sleep(3 * time.Second) // A slow replay.
		b.Update("r", Count{Loop: "resize", Total: 1000, Done: 480, Replayed: 480})
		for done := 481; done <= 500; done++ {
			time.Sleep(250 * time.Millisecond)
			b.Update("r", Count{Loop: "resize", Total: 1000, Done: done, Replayed: 480})
		}
		b.Update("r", Count{Loop: "resize", Total: 1000, Done: 499, Replayed: 480}) // Out of order.
		assert.Equal(t, []string{"resize [###############---------------]  50% 500/1000, 4.0/s, 2m5s left"}, out.rows(t))

		b.Update("r", Count{Loop: "resize", Total: 1000, Done: 500, Replayed: 480, Ended: true})
		time.Sleep(time.Minute)
		assert.Equal(t, []string{eraseBelow + "r: resize: 500/1000, 480 replayed, stopped, 3.9/s for 5s\n"}, out.take())
	})
}

func TestRateFollowsThePace(t *testing.T) {
	inBubble(t, 80, func(t *testing.T, b *Board, out *recorder) {
		c := Count{Loop: "stream", Total: -1}
		b.Update("r", c)
		advance := func(n int, each time.Duration) {
			for range n {
				time.Sleep(each)
				c.Done++
				b.Update("r", c)
			}
		}
		advance(1000, 10*time.Millisecond)
		assert.Equal(t, []string{"stream 1000, 99/s"}, out.rows(t))
		advance(100, 2*time.Second)
		assert.Equal(t, []string{"stream 1100, 30/min"}, out.rows(t))
		time.Sleep(2 * time.Minute)
		assert.Equal(t, []string{"stream 1100, 15/min"}, out.rows(t), "a stall shows")
	})
}

func TestInnerLoopsGetARowOnlyIfTheyLast(t *testing.T) {
	inBubble(t, 60, func(t *testing.T, b *Board, out *recorder) {
		b.Update("r", Count{Loop: "albums", Total: 2})
		b.Update("r", Count{Loop: "other", Total: -1})
		b.Update("r", Count{Loop: "albums/a/fit", Total: -1})
		assert.Len(t, out.rows(t), 2)
		time.Sleep(nestedAge)
		assert.Equal(t, []string{"albums  [---------]   0% 0/2", "  a/fit 0", "other   0"}, out.rows(t))

		b.Update("r", Count{Loop: "albums/a/fit", Done: 9, Total: 9, Ended: true})
		assert.Empty(t, out.take())
		assert.Len(t, out.rows(t), 2)
	})
}

func TestManyRunsFitTheScreen(t *testing.T) {
	for _, columns := range []int{1, 20, 80, 300} {
		inBubble(t, columns, func(t *testing.T, b *Board, out *recorder) {
			for i := range 100 {
				id := fmt.Sprint(strings.Repeat("long", 50), i)
				b.Begin(id)
				b.Update(id, Count{Loop: "fetch", Total: 10})
			}
			rows := out.rows(t)
			require.Len(t, rows, maxRows)
			assert.Equal(t, "and 93 more loops", rows[maxRows-1])
			if columns >= 80 {
				assert.Contains(t, rows[0], "long0: fetch [")
				assert.Less(t, len(rows[0]), columns)
			}

			require.NoError(t, b.Close())
			time.Sleep(time.Minute)
			assert.Equal(t, []string{eraseBelow}, out.take())
		})
	}
}

func TestPlainLinesAreFew(t *testing.T) {
	inBubble(t, 0, func(t *testing.T, b *Board, out *recorder) {
		b.Update("r", Count{Loop: "fetch", Total: 60})
		for done := 1; done <= 60; done++ {
			time.Sleep(410 * time.Millisecond)
			b.Update("r", Count{Loop: "fetch", Total: 60, Done: done, Ended: done == 60})
		}
		assert.Equal(t, []string{
			"r: fetch: 4/60, 2.4/s, 23s left\n",
			"r: fetch: 29/60, 2.4/s, 13s left\n",
			"r: fetch: 53/60, 2.4/s, 3s left\n",
			"r: fetch: 60/60, 2.4/s for 25s\n",
		}, out.take())
	})
}

func TestAReplayedLoopSaysNothing(t *testing.T) {
	inBubble(t, 0, func(t *testing.T, b *Board, out *recorder) {
		b.Begin("again")
		b.Update("again", Count{Loop: "fetch", Total: 3})
		b.Update("again", Count{Loop: "fetch", Total: 3, Done: 2, Replayed: 2, Failed: 1, Ended: true})
		b.End("again")
		assert.Empty(t, out.take())
		assert.NotContains(t, b.runs, "again")
	})
}

func TestNamesCannotSteerTheTerminal(t *testing.T) {
	inBubble(t, 0, func(t *testing.T, b *Board, out *recorder) {
		b.Update("r", Count{Loop: "a\x1b[2J\n\u009b\u202e\xffb", Total: 1, Done: 1, Ended: true})
		assert.Equal(t, []string{"r: a?[2J???\ufffdb: 1/1\n"}, out.take())
	})
}
