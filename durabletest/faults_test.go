package durabletest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

func TestCatches(t *testing.T) {
	t.Parallel()
	now := func() string { return time.Now().String() }
	send := echo[string]("send")
	var charges, balance int
	stamped := durable.NewWorkflow("stamped", func(ctx context.Context, _ none) (string, error) { return send.Call(ctx, now()) })

	for name, c := range map[string]struct {
		fn   func(context.Context) (string, error)
		opts []Option
		// want matches the only report.
		want string
	}{
		"the time in an input": {
			fn:   func(ctx context.Context) (string, error) { return send.Call(ctx, now()) },
			want: `crash just after step "send\(\w+\)" of the run was recorded as completed: an input changed on replay: .*step "send"`,
		},
		"the time in an input, on the real clock": {
			fn:   func(ctx context.Context) (string, error) { return send.Call(ctx, now()) },
			opts: []Option{RealTime()},
			want: `an input changed on replay: .*step "send"`,
		},
		"the year in an input": {
			fn: func(ctx context.Context) (string, error) {
				return send.Call(ctx, time.Now().Format("2006"), durable.StepID("x"))
			},
			want: `just before the run was recorded as completed: an input changed on replay: .*step "send/x"`,
		},
		"the time in a child": {
			fn:   func(ctx context.Context) (string, error) { return stamped.Call(ctx, none{}) },
			want: `an input changed on replay: durable: run "stamped-\w+": step "send"`,
		},
		"the time in a goroutine's input": {
			fn: func(ctx context.Context) (string, error) {
				var g errgroup.Group
				g.Go(func() error {
					_, err := send.Call(ctx, now())
					return err
				})
				return "", g.Wait()
			},
			want: `step "send\(\w+\)" of workflow "flow" ran twice`,
		},
		"the time in a StepID": {
			fn:   func(ctx context.Context) (string, error) { return send.Call(ctx, "hi", durable.StepID(now())) },
			want: `step "send/2000-.*" of workflow "flow" ran twice`,
		},
		"the time under Reset": {
			fn: func(ctx context.Context) (string, error) {
				return send.Call(ctx, now(), durable.StepID("x"), durable.OnInputChange(durable.Reset))
			},
			want: `step "send/x" of workflow "flow" ran twice: its input changed`,
		},
		"the time in one item of a loop": {
			fn: func(ctx context.Context) (string, error) {
				_, err := send.Map(ctx, []string{"fixed", now()})
				return "", err
			},
			want: `step "send\(\w+\)" of workflow "flow" ran twice`,
		},
		"a branch on the time": {
			fn: func(ctx context.Context) (string, error) {
				if time.Now().Hour() < 12 {
					_, _ = send.Call(ctx, "good morning", durable.StepID("greeting"))
				}
				return echo[string]("work").Call(ctx, "")
			},
			want: `step "send/greeting" of workflow "flow" left its checkpoint unclaimed`,
		},
		"the time in the result": {
			fn: func(ctx context.Context) (string, error) {
				_, err := send.Call(ctx, "hi")
				return now(), err
			},
			want: `(?s)different outcome on replay.*first:  completed with the result "2000-.*replay: completed with the result "2001-`,
		},
		"the time in the error": {
			fn: func(ctx context.Context) (string, error) {
				_, _ = send.Call(ctx, "hi")
				return "", errors.New(now())
			},
			want: `(?s)different outcome on replay.*first:  failed with the error "2000-.*replay: failed with the error "2001-`,
		},
		"a variable that a step sets": {
			fn: func(ctx context.Context) (name string, err error) {
				err = durable.Do(ctx, "look up", func(context.Context) error { name = "Ada"; return nil })
				return name, err
			},
			want: `(?s)just after step "look up".*different outcome.*the result "Ada".*the result ""`,
		},
		"a step that is not safe to repeat, beside a UUID": {
			fn: func(ctx context.Context) (string, error) {
				id, err1 := durable.UUID(ctx, "id")
				n, err2 := durable.Step(ctx, "charge", func(context.Context) (int, error) { charges++; return charges, nil })
				return fmt.Sprint(id, " charged ", n), errors.Join(err1, err2)
			},
			opts: []Option{Setup(func(*testing.T, *durable.Engine) { charges = 0 })},
			want: `(?s)just before step "charge".*different outcome.*charged 1".*charged 2"`,
		},
		"a repeat that fails": {
			fn: func(ctx context.Context) (string, error) {
				return "", durable.Do(ctx, "withdraw", func(context.Context) error {
					if balance--; balance < 0 {
						return durable.Permanent(errors.New("overdrawn"))
					}
					return nil
				})
			},
			opts: []Option{Setup(func(*testing.T, *durable.Engine) { balance = 1 })},
			want: `(?s)just before step "withdraw".*without the crash: completed.*with it: +failed.*overdrawn`,
		},
		"a panic": {
			fn:   func(context.Context) (string, error) { panic("oops") },
			want: `without a crash: a run is blocked: .*oops`,
		},
		"a signal that never comes": {
			fn:   func(ctx context.Context) (string, error) { return durable.NewSignal[string]("paid").Wait(ctx) },
			want: `did not finish, and waits at "signal paid"`,
		},
		"no steps": {
			fn:   func(context.Context) (string, error) { return "", errors.New("bad input") },
			want: `recorded no step.*bad input`,
		},
		"an error from Meanwhile": {
			fn: func(ctx context.Context) (string, error) { return "", durable.Sleep(ctx, time.Hour) },
			opts: []Option{Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
				return e.Answer(ctx, runID, "manager", "yes")
			})},
			want: `Meanwhile failed: .*no open prompt "manager"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var reports []string
			_, _ = explore(t, flow(c.fn), none{}, c.opts, func(text string) { reports = append(reports, text) })
			require.Len(t, reports, 1)
			assert.Regexp(t, c.want, reports[0])
		})
	}
}

// The tests here must fail, so each runs in a process of its own.
func TestFailsTheTest(t *testing.T) {
	t.Parallel()
	var mails int
	mail := flow(func(ctx context.Context) (int, error) {
		mails++
		return echo[int]("echo").Call(ctx, 1)
	})
	once := []Option{
		Setup(func(*testing.T, *durable.Engine) { mails = 0 }),
		Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) { assert.Equal(t, 1, mails, "mails sent") }),
	}
	for name, c := range map[string]struct {
		test func(*testing.T)
		want string
	}{
		"fault": {func(t *testing.T) {
			_, _ = CrashEverywhere(t, flow(func(ctx context.Context) (time.Time, error) { return echo[time.Time]("stamp").Call(ctx, time.Now()) }), none{})
		}, `faults_test.go:\d+: durabletest: .*an input changed on replay`},
		"verify": {func(t *testing.T) {
			_, _ = CrashEverywhere(t, mail, none{}, once...)
		}, `(?s)mails sent.*with a crash just before step "echo`},
		"real": {func(t *testing.T) {
			_, _ = CrashEverywhere(t, mail, none{}, append(once, RealTime())...)
		}, `(?s)mails sent.*with a crash just before step "echo`},
		"template": {func(t *testing.T) {
			_, _ = CrashEverywhere(t, flow(func(context.Context) (int, error) { return 0, nil }, durable.ID("{Missing}")), none{})
		}, `could not start: .*Missing`},
		"damage": {func(t *testing.T) {
			e := Engine(t)
			_, err := mail.Run(t.Context(), e, none{})
			require.NoError(t, err)
			db, err := e.DB()
			require.NoError(t, err)
			_, err = db.Exec("DELETE FROM durable_runs")
			require.NoError(t, err)
		}, `the database is damaged`},
		"worker": {func(t *testing.T) {
			e := Engine(t)
			h, err := mail.Start(t.Context(), e, none{})
			require.NoError(t, err)
			Serve(t, e, mail.Schedule("every so often", none{}))
			_, _ = h.Wait(t.Context())
		}, `the worker stopped: .*every so often`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if os.Getenv("DURABLETEST_FAIL") != "" {
				c.test(t)
				return
			}
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestFailsTheTest$/^"+name+"$")
			cmd.Env = append(os.Environ(), "DURABLETEST_FAIL=1")
			out, err := cmd.CombinedOutput()
			require.EqualError(t, err, "exit status 1", "%s", out)
			assert.Regexp(t, c.want, string(out))
		})
	}
}
