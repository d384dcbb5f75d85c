package durabletest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type none = struct{}

func flow[O any](fn func(context.Context) (O, error), opts ...durable.WorkflowOption) *durable.Workflow[none, O] {
	return durable.NewWorkflow("flow", func(ctx context.Context, _ none) (O, error) { return fn(ctx) }, opts...)
}

func echo[T any](name string, opts ...durable.TaskOption) *durable.Task[T, T] {
	return durable.NewTask(name, func(_ context.Context, v T) (T, error) { return v, nil }, opts...)
}

// calls is a fake service that keeps the idempotency key of each call.
type calls struct {
	mu   sync.Mutex
	keys map[string][]string
}

func (c *calls) reset() Option {
	return Setup(func(*testing.T, *durable.Engine) { c.keys = map[string][]string{} })
}

func (c *calls) task(name string, opts ...durable.TaskOption) *durable.Task[string, string] {
	return durable.NewTask(name, func(ctx context.Context, in string) (string, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.keys[in] = append(c.keys[in], durable.Info(ctx).IdempotencyKey)
		return in, nil
	}, opts...)
}

// each verifies that exactly these inputs were called, each under one key.
func (c *calls) each(inputs ...string) Option {
	return Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
		require.Len(t, c.keys, len(inputs))
		for _, in := range inputs {
			keys := c.keys[in]
			require.Contains(t, []int{1, 2}, len(keys), in)
			require.Equal(t, keys[0], keys[len(keys)-1], in)
		}
	})
}

func TestCrashesOnBothSidesOfEveryCheckpoint(t *testing.T) {
	var c calls
	var rounds []string
	executions := 0
	task := c.task("call")
	w := flow(func(ctx context.Context) ([]string, error) {
		executions++
		return task.Map(ctx, []string{"a", "b"})
	}, durable.RestartIfDone())
	out, err := CrashEverywhere(t, w, none{}, c.reset(), c.each("a", "b"), Verify(func(*testing.T, *durable.Engine, durable.Run) {
		rounds = append(rounds, fmt.Sprintf("a=%d b=%d executions=%d", len(c.keys["a"]), len(c.keys["b"]), executions))
		executions = 0
	}))
	require.NoError(t, err)
	assert.Equal(t, []string{"a", "b"}, out)
	assert.Equal(t, []string{
		"a=1 b=1 executions=1", "a=1 b=1 executions=1", // no crash
		"a=2 b=1 executions=2", "a=1 b=1 executions=2", // around a
		"a=1 b=2 executions=2", "a=1 b=1 executions=2", // around b
		"a=1 b=1 executions=2", "a=1 b=1 executions=1", // around the end
	}, rounds)
}

func TestPassesResultsThatVary(t *testing.T) {
	t.Parallel()
	type receipt struct {
		Text, Date string
		Seconds    int
		ByID       map[string]int
		Heads      bool
	}
	out, err := CrashEverywhere(t, flow(func(ctx context.Context) (receipt, error) {
		start, err1 := durable.Now(ctx, "start")
		id, err2 := durable.UUID(ctx, "id")
		heads, err3 := durable.Step(ctx, "toss", func(context.Context) (bool, error) { return rand.IntN(2) == 0, nil })
		text, err4 := echo[string]("echo").Call(ctx, "order "+id.String()[:8])
		end, err5 := durable.Now(ctx, "end")
		return receipt{text, start.AddDate(0, 0, 3).Format(time.DateOnly), int(end.Sub(start).Seconds()), map[string]int{id.String(): 1}, heads},
			errors.Join(err1, err2, err3, err4, err5)
	}), none{})
	require.NoError(t, err)
	assert.Equal(t, "2000-01-04", out.Date)
}

func TestPassesASagaThatFails(t *testing.T) {
	t.Parallel()
	var c calls
	errFull := errors.New("full")
	book, undo := c.task("book"), c.task("undo")
	fail := durable.NewTask("fail", func(context.Context, string) (none, error) { return none{}, errFull }, durable.Retries(1))
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (none, error) {
		id, err := durable.UUID(ctx, "id")
		if err != nil {
			return none{}, err
		}
		durable.Compensate(ctx, undo, "unbook")
		if _, err := book.Call(ctx, "book"); err != nil {
			return none{}, err
		}
		return fail.Call(ctx, id.String()) // The error's text differs in every round.
	}), none{}, c.reset(), c.each("book", "unbook"), Verify(func(t *testing.T, _ *durable.Engine, run durable.Run) {
		require.Equal(t, durable.StatusCompensated, run.Status)
	}))
	require.ErrorIs(t, err, errFull)
}

func TestPassesConcurrency(t *testing.T) {
	t.Parallel()
	var c calls
	task := c.task("call")
	nap := func(d time.Duration, in string) func(context.Context) (string, error) {
		return func(ctx context.Context) (string, error) {
			if err := durable.Sleep(ctx, d); err != nil {
				return "", err
			}
			return task.Call(ctx, in)
		}
	}
	out, err := CrashEverywhere(t, flow(func(ctx context.Context) (string, error) {
		_, err := task.Map(ctx, []string{"a", "b"}, durable.Concurrency(2))
		var g errgroup.Group
		for _, in := range []string{"c", "d"} {
			g.Go(func() error {
				_, err := task.Call(ctx, in)
				return err
			})
		}
		if err := errors.Join(err, g.Wait()); err != nil {
			return "", err
		}
		return durable.Race(ctx, "race", []durable.Branch{
			durable.NewBranch("hare", nil, nap(time.Minute, "e")), durable.NewBranch("tortoise", nil, nap(time.Hour, "f")),
		})
	}), none{}, c.reset(), c.each("a", "b", "c", "d", "e"))
	require.NoError(t, err)
	assert.Equal(t, "hare", out)
}

func TestPassesChildren(t *testing.T) {
	t.Parallel()
	var c calls
	task := c.task("call")
	child := durable.NewWorkflow("child", func(ctx context.Context, in string) (string, error) { return task.Call(ctx, in) })
	late := durable.NewWorkflow("late", func(ctx context.Context, in string) (string, error) {
		if err := durable.Sleep(ctx, time.Hour); err != nil {
			return "", err
		}
		return task.Call(ctx, in)
	})
	out, err := CrashEverywhere(t, flow(func(ctx context.Context) (string, error) {
		if _, err := late.Spawn(ctx, "spawned"); err != nil {
			return "", err
		}
		return child.Call(ctx, "called")
	}), none{}, Serving(late), c.reset(), c.each("spawned", "called"))
	require.NoError(t, err)
	assert.Equal(t, "called", out)
}

func TestPassesSignalsAnswersAndTimeouts(t *testing.T) {
	t.Parallel()
	paid := durable.NewSignal[int]("paid")
	out, err := CrashEverywhere(t, flow(func(ctx context.Context) (string, error) {
		amount, err1 := paid.Wait(ctx, durable.Timeout(24*time.Hour))
		ok, err2 := durable.Approve(ctx, "manager", "Ship it?", durable.Timeout(24*time.Hour))
		_, late := paid.Wait(ctx, durable.Timeout(72*time.Hour))
		return fmt.Sprint(amount, ok, errors.Is(late, durable.ErrTimeout)), errors.Join(err1, err2)
	}, durable.Timeout(30*24*time.Hour)), none{}, Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
		if err := paid.Send(ctx, e, runID, 42); err != nil {
			return err
		}
		time.Sleep(time.Hour)
		return e.Answer(ctx, runID, "manager", "approve")
	}))
	require.NoError(t, err)
	assert.Equal(t, "42 true true", out)
}

func TestPassesACancelledRun(t *testing.T) {
	t.Parallel()
	var c calls
	undo := c.task("undo")
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (none, error) {
		durable.Compensate(ctx, undo, "release")
		return none{}, durable.Sleep(ctx, 48*time.Hour)
	}), none{}, c.reset(), c.each("release"), Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
		time.Sleep(time.Hour)
		return e.Cancel(ctx, runID, "changed my mind")
	}))
	require.ErrorIs(t, err, durable.ErrCancelled)
}

func TestTxStepRunsAgainAndWritesOnce(t *testing.T) {
	t.Parallel()
	var db *sql.DB
	var attempts, most int
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (none, error) {
		return durable.TxStep(ctx, "insert", func(ctx context.Context, tx *sql.Tx) (none, error) {
			attempts++
			_, err := tx.ExecContext(ctx, "INSERT INTO things VALUES (1)")
			return none{}, err
		})
	}), none{}, Setup(func(t *testing.T, e *durable.Engine) {
		var err error
		db, err = e.DB()
		require.NoError(t, err)
		_, err = db.Exec("CREATE TABLE things (n)")
		require.NoError(t, err)
		attempts = 0
	}), Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
		var rows int
		require.NoError(t, db.QueryRow("SELECT count(*) FROM things").Scan(&rows))
		require.Equal(t, 1, rows)
		most = max(most, attempts)
	}))
	require.NoError(t, err)
	assert.Equal(t, 2, most)
}

func TestAtMostOnceMayEndUnknown(t *testing.T) {
	t.Parallel()
	var c calls
	send := c.task("send", durable.AtMostOnce())
	var unknown []int
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (string, error) { return send.Call(ctx, "mail") }), none{},
		c.reset(), Verify(func(t *testing.T, _ *durable.Engine, run durable.Run) {
			if errors.Is(run.Err, durable.ErrUnknownOutcome) {
				unknown = append(unknown, len(c.keys["mail"]))
			} else {
				require.Len(t, c.keys["mail"], 1)
			}
		}))
	require.NoError(t, err)
	assert.Equal(t, []int{0, 1}, unknown, "once before the effect and once after it")
}

func TestPassesAnInputThatMayChangeByChoice(t *testing.T) {
	t.Parallel()
	stamp := echo[time.Time]("stamp", durable.OnInputChange(durable.Reuse))
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (time.Time, error) { return stamp.Call(ctx, time.Now()) }), none{})
	require.NoError(t, err)
}

func TestDowntimeAndEngineOptions(t *testing.T) {
	t.Parallel()
	var starts []time.Time
	var gaps []time.Duration
	_, err := CrashEverywhere(t, flow(func(ctx context.Context) (int, error) { return echo[int]("echo").Call(ctx, 1) }), none{},
		Downtime(time.Hour), EngineOptions(durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.RunStarted {
				starts = append(starts, ev.Time)
			}
		})), Verify(func(*testing.T, *durable.Engine, durable.Run) {
			gaps, starts = append(gaps, starts[len(starts)-1].Sub(starts[0]).Round(time.Minute)), nil
		}))
	require.NoError(t, err)
	assert.Equal(t, []time.Duration{0, 0, time.Hour, time.Hour, age.Round(time.Minute), 0}, gaps)
}

func TestRealTimeWithAServer(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) > 1 {
			fmt.Fprint(w, "pong")
		}
	}))
	defer server.Close()
	out, err := CrashEverywhere(t, flow(func(ctx context.Context) (string, error) {
		return durable.Step(ctx, "ping", func(context.Context) (string, error) {
			resp, err := server.Client().Get(server.URL)
			if err != nil {
				return "", err
			}
			defer resp.Body.Close()
			body, err := io.ReadAll(resp.Body)
			if len(body) == 0 {
				return "", errors.New("not ready")
			}
			return string(body), err
		})
	}), none{}, RealTime(), Setup(func(*testing.T, *durable.Engine) { requests.Store(0) }))
	require.NoError(t, err)
	assert.Equal(t, "pong", out)
}
