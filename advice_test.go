package durable_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// code is a workflow's function, or a part of one.
type code = func(context.Context) error

// remedy is what someone does on reading a piece of advice.
type remedy struct {
	// rewind names a step to rewind the run to. If it is empty, the run is retried with retry.
	rewind string
	retry  []durable.RetryOption
	// code is deployed, runs just the steps in ran, and ends with err.
	code code
	ran  []string
	err  error
}

// predicament blocks the run "run". It returns the run's error, and a remedy for each
// piece of advice in that.
type predicament func(*site, *durable.Engine) (map[string]remedy, error)

// followAdvice applies each of a predicament's remedies to a database of its own, and
// requires that a worker then finishes the run.
func followAdvice(t *testing.T, predicaments map[string]predicament) {
	for name, block := range predicaments {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for i, count := 0, 1; i < count; i++ {
				synctest.Test(t, func(t *testing.T) {
					s := sqliteSite(t)
					e := s.engine()
					remedies, err := block(s, e)
					advice := slices.Sorted(maps.Keys(remedies))[i]
					count = len(remedies)
					s.Logf("following %q", advice)
					s.blocks(e, err, advice)
					s.ran()
					s.apply(e, remedies[advice])
				})
			}
		})
	}
}

func (s *site) apply(e *durable.Engine, r remedy) {
	if r.rewind != "" {
		require.NoError(s, e.Rewind(s.ctx, "run", r.rewind))
	} else {
		require.NoError(s, e.Retry(s.ctx, "run", r.retry...))
	}
	w := flow(r.code)
	s.serve(e, w)
	require.ErrorIs(s, wait(s, w.Handle(e, "run")), r.err)
	assert.True(s, s.get(e, "run").Status.Finished())
	assert.ElementsMatch(s, r.ran, s.ran())
}

var (
	reuse = durable.OnInputChange(durable.Reuse)
	reset = durable.OnInputChange(durable.Reset)
)

// stamped passes a value that is new on each execution, unless it comes from a step.
func stamped(fromStep bool, use func(string) code) code {
	return func(ctx context.Context) (err error) {
		time.Sleep(time.Hour)
		now := time.Now()
		if fromStep {
			now, err = durable.Now(ctx, "start")
		}
		return errors.Join(err, use(now.UTC().Format("15h"))(ctx))
	}
}

func TestAdviceAboutChangedInputs(t *testing.T) {
	send := func(s *site, in string, opts ...durable.CallOption) code {
		return func(ctx context.Context) error { return s.service("send").call(ctx, in, opts...) }
	}
	followAdvice(t, map[string]predicament{
		"step with a StepID": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			first := durable.StepID("0")
			s.partly(e, send(s, "a", first))
			return map[string]remedy{
				"a StepID that names the item": {code: send(s, "b", durable.StepID("b")), ran: []string{"send b"}},
				"OnInputChange(Reuse)":         {code: send(s, "b", first, reuse)},
				"OnInputChange(Reset)":         {code: send(s, "b", first, reset), ran: []string{"send b"}},
			}, s.run(e, send(s, "b", first))
		},
		"step without a StepID": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			with := func(opts ...durable.CallOption) func(string) code {
				return func(in string) code { return send(s, in, opts...) }
			}
			s.partly(e, stamped(false, with()))
			return map[string]remedy{
				"a StepID that names its item": {code: stamped(false, with(durable.StepID("report"))), ran: []string{"send 03h"}},
				"OnInputChange(Reuse)":         {code: stamped(false, with(reuse))},
				"OnInputChange(Reset)":         {code: stamped(false, with(reset)), ran: []string{"send 03h"}},
			}, s.run(e, stamped(false, with()))
		},
		"loop": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			with := func(opts ...durable.LoopOption) func(string) code {
				return func(in string) code {
					return func(ctx context.Context) error { return errOf(s.service("send").Map(ctx, []string{in}, opts...)) }
				}
			}
			s.partly(e, stamped(false, with()))
			return map[string]remedy{
				"KeyBy":                {code: stamped(false, with(durable.KeyBy(func(string) string { return "report" }))), ran: []string{"send 03h"}},
				"OnInputChange(Reuse)": {code: stamped(false, with(reuse))},
				"OnInputChange(Reset)": {code: stamped(false, with(reset)), ran: []string{"send 03h"}},
			}, s.run(e, stamped(false, with()))
		},
		"step after a retried one": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			fetch := s.service("fetch", "page")
			fn := func(opts ...durable.CallOption) code {
				return func(ctx context.Context) error {
					got, err := fetch.Call(ctx, "page")
					return errors.Join(err, send(s, "["+got+"]", append(opts, durable.StepID("mail"))...)(ctx))
				}
			}
			require.Error(s, s.run(e, fn()))
			fetch.mend()
			return map[string]remedy{"Reset is the one": {code: fn(reset), ran: []string{"send [fetch page]"}}}, s.run(e, fn())
		},
	})
}

func TestAdviceAboutChangedCode(t *testing.T) {
	count := func(s *site, name string) code {
		return func(ctx context.Context) error { return errOf(returns(ctx, s, name, 7)) }
	}
	race := func(name string) code {
		return func(ctx context.Context) error {
			return errOf(durable.Race(ctx, "first", []durable.Branch{branch(name, sleeps(time.Second))}))
		}
	}
	followAdvice(t, map[string]predicament{
		"result of another type": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			text := func(ctx context.Context) error { return errOf(returns(ctx, s, "total", "seven")) }
			s.partly(e, text)
			return map[string]remedy{
				"with the code that recorded it": {code: text},
				"rename the step":                {code: count(s, "total-2"), ran: []string{"total-2"}},
			}, s.run(e, count(s, "total"))
		},
		"input of another type": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			h := s.start(e, flow(s.doing("work")))
			require.NoError(s, e.Drain(s.ctx, durable.NewWorkflow("run", func(context.Context, int) (none, error) { return none{}, nil })))
			return map[string]remedy{"with the code that started it": {code: s.doing("work"), ran: []string{"work"}}}, wait(s, h)
		},
		"race without its winner": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			s.partly(e, race("old"))
			return map[string]remedy{"with the code that recorded it": {code: race("old")}}, s.run(e, race("new"))
		},
		"wait for other signals": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			either := func(ctx context.Context) error {
				return errOf(durable.WaitAny(ctx, []durable.SignalCase{ping.Into(nil), pong.Into(nil)}))
			}
			require.NoError(s, ping.Send(s.ctx, e, "run", 1, durable.KeepIfMissing()))
			s.partly(e, either)
			return map[string]remedy{"no longer waits for": {code: either}},
				s.run(e, func(ctx context.Context) error { return errOf(durable.NewSignal[int]("ping or pong").Wait(ctx)) })
		},
	})
}

// unspeakable is a value that has no fingerprint.
type unspeakable struct{ hidden int }

func (u unspeakable) MarshalJSON() ([]byte, error) {
	return nil, fmt.Errorf("%d cannot be told", u.hidden)
}

func TestAdviceAboutFaultsInTheCode(t *testing.T) {
	long := strings.Repeat("x", 5000)
	mendable := func(advice string, fault code) predicament {
		return func(s *site, e *durable.Engine) (map[string]remedy, error) {
			return map[string]remedy{advice: {code: inTurn(s.doing("first"), s.doing("last")), ran: []string{"last"}}},
				s.run(e, inTurn(s.doing("first"), fault, s.doing("last")))
		}
	}
	undo := durable.NewTask("undo", func(context.Context, any) (none, error) { return none{}, nil })
	followAdvice(t, map[string]predicament{
		"panic": mendable("advice_test.go", func(context.Context) error { panic("oops") }),
		"long name of a scope": mendable("use a hash of it", func(ctx context.Context) error {
			return durable.Sleep(durable.Scope(ctx, long), 0)
		}),
		"long StepID of an undo": mendable("use a hash of it", func(ctx context.Context) error {
			durable.Compensate(ctx, undo, nil, durable.StepID(long))
			return nil
		}),
		"input of an undo": mendable("cannot be fingerprinted", func(ctx context.Context) error {
			durable.Compensate(ctx, undo, any(unspeakable{1}))
			return nil
		}),
		"Goexit": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			w := flow(func(context.Context) error { runtime.Goexit(); return nil })
			stop := s.serve(e, w)
			defer stop() //nolint:errcheck // The run's error is what matters.
			return map[string]remedy{"advice_test.go": {code: s.doing("last"), ran: []string{"last"}}}, wait(s, s.start(e, w))
		},
		"blocked child": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			parent := func(rest code) code { return calling(anonymous("child", inTurn(s.doing("first"), rest))) }
			return map[string]remedy{"mend that, then Retry this run": {code: parent(s.doing("last")), ran: []string{"last"}}},
				s.run(e, parent(func(context.Context) error { panic("oops") }))
		},
		"run that kills its process": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			var worker *durable.Engine
			w := flow(func(ctx context.Context) error {
				return durable.Do(ctx, "work", func(context.Context) error { s.crash(worker); return nil })
			})
			h := s.start(e, w)
			for worker = s.engine(); worker.Drain(s.ctx, w) != nil; {
				worker = s.engine()
			}
			return map[string]remedy{"then Retry the run": {code: s.doing("work"), ran: []string{"work"}}}, wait(s, h)
		},
	})
}

func TestAdviceAboutCallsThatCannotBeToldApart(t *testing.T) {
	// twice calls fn on two goroutines, one after the other.
	twice := func(fn func(ctx context.Context, name string) error) code {
		return func(ctx context.Context) error {
			var g errgroup.Group
			for i, name := range []string{"a", "b"} {
				g.Go(func() error {
					time.Sleep(time.Duration(i) * time.Second)
					return fn(ctx, name)
				})
			}
			return g.Wait()
		}
	}
	followAdvice(t, map[string]predicament{
		"numbered steps": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			both := []string{"work", "work"}
			return map[string]remedy{
				"a StepID":      {code: twice(func(ctx context.Context, name string) error { return s.do(ctx, "work", nil, durable.StepID(name)) }), ran: both},
				"its own Scope": {code: twice(func(ctx context.Context, name string) error { return s.do(durable.Scope(ctx, name), "work", nil) }), ran: both},
			}, s.run(e, twice(func(ctx context.Context, _ string) error { return s.do(ctx, "work", nil) }))
		},
		"loops": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			loops := func(scope func(context.Context, string) context.Context) code {
				return twice(func(ctx context.Context, name string) error {
					return errOf(s.service("send").Map(scope(ctx, name), []string{name}))
				})
			}
			return map[string]remedy{"its own Scope": {code: loops(durable.Scope), ran: []string{"send a", "send b"}}}, s.run(e, loops(unscoped))
		},
		"equal calls": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			got := map[string]*int64{}
			s.partly(e, tickets(got, unscoped, nil, "ann", "bob"))
			return map[string]remedy{
				"OnInputChange(Reuse)":                                {code: tickets(got, unscoped, []durable.CallOption{reuse}, "bob", "ann")},
				"its own Scope, check what has been done, and Rewind": {rewind: "ticket", code: tickets(got, durable.Scope, nil, "bob", "ann")},
			}, s.run(e, tickets(got, unscoped, nil, "bob", "ann"))
		},
		"numbered steps after a retry": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			check := s.service("check", "a")
			fn := func(a, b []durable.CallOption) code {
				return func(ctx context.Context) error {
					err := check.call(ctx, "a")
					if err == nil {
						err = s.do(ctx, "save", nil, a...)
					}
					return errors.Join(err, inTurn(s.doing("fetch", durable.StepID("b")), s.doing("save", b...))(ctx))
				}
			}
			require.Error(s, s.run(e, fn(nil, nil)))
			check.mend()
			return map[string]remedy{"a StepID that names its item, check what has been done, and Rewind": {
				rewind: "save", code: fn([]durable.CallOption{durable.StepID("a")}, []durable.CallOption{durable.StepID("b")}),
				ran: []string{"save", "save"},
			}}, s.run(e, fn(nil, nil))
		},
	})
}

func TestAdviceAboutSagas(t *testing.T) {
	skip := []durable.RetryOption{durable.SkipMissingUndos()}
	followAdvice(t, map[string]predicament{
		"unknown outcome": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			fn := s.undecided(e)
			return map[string]remedy{
				"RetryUnknown": {retry: []durable.RetryOption{durable.RetryUnknown()}, code: fn, ran: []string{"wire", "confirm"}},
				"AssumeDone":   {retry: []durable.RetryOption{durable.AssumeDone("wire", nil)}, code: fn, ran: []string{"confirm"}},
			}, s.run(e, fn)
		},
		"missing undos of a failed run": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			old, changed := inTurn(s.booking("room"), s.booking("car")), inTurn(s.booking("room"), fails(errBoom))
			s.partly(e, old)
			return map[string]remedy{
				"the code and the data that registered them": {code: inTurn(old, fails(errBoom)), ran: []string{"unbook car", "unbook room"}, err: errBoom},
				"SkipMissingUndos":                           {retry: skip, code: changed, ran: []string{"unbook room"}, err: errBoom},
			}, s.run(e, changed)
		},
		"missing undos of a cancelled run": func(s *site, e *durable.Engine) (map[string]remedy, error) {
			old, changed := s.booking("room"), inTurn(s.doing("screen"), s.booking("room"))
			s.partly(e, old)
			require.NoError(s, e.Cancel(s.ctx, "run", "enough"))
			return map[string]remedy{
				"the code and the data that registered them": {code: old, ran: []string{"unbook room"}, err: durable.ErrCancelled},
				"SkipMissingUndos":                           {retry: skip, code: changed, err: durable.ErrCancelled},
			}, s.run(e, changed)
		},
	})
}

func TestAdviceToCancelASagaWithAnUnknownOutcome(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		fn := s.undecided(e)
		s.blocks(e, s.run(e, fn), "Cancel it to run the undo tasks")
		require.NoError(s, e.Cancel(s.ctx, "run", "the bank says no"))
		require.NoError(s, e.Drain(s.ctx, flow(fn)))
		s.is(e, "run", durable.StatusCompensated)
		assert.Equal(s, []string{"unbook room"}, s.ran())
	})
}

func TestAdviceAboutAnAnswerToAnotherQuestion(t *testing.T) {
	// answered leaves "Pay $5?" approved. A person approves every later question too.
	answered := func(seen bool) predicament {
		return func(s *site, e *durable.Engine) (map[string]remedy, error) {
			s.killed(s.paying("5"))
			require.NoError(s, e.Answer(s.ctx, "run", "pay", "approve"))
			if seen {
				s.partly(e, s.paying("5"))
			}
			err := s.run(e, s.paying("9000"))
			person := time.AfterFunc(time.Minute, func() {
				for _, p := range all(s, e.Prompts(s.ctx, "run")) {
					s.note(p.Question)
					assert.NoError(s, e.Answer(s.ctx, "run", p.Step, "approve"))
				}
			})
			s.Cleanup(func() { person.Stop() })
			again := []string{"Pay $9000?", "pay 9000"}
			return map[string]remedy{
				"Rewind the run to that step": {rewind: "prompt pay", code: s.paying("9000"), ran: again},
				"OnInputChange(Reset)":        {code: s.paying("9000", reset), ran: again},
				"OnInputChange(Reuse)":        {code: s.paying("9000", reuse), ran: again[1:]},
			}, err
		}
	}
	followAdvice(t, map[string]predicament{"that the run has taken": answered(true), "that the run has yet to take": answered(false)})
}

func TestAdviceAboutARewindOverAnAtMostOnceStep(t *testing.T) {
	everyStore(t, func(s *site) {
		e, fn := s.engine(), inTurn(s.doing("wire", durable.AtMostOnce()), s.doing("mail"))
		require.NoError(s, s.run(e, fn))
		s.ran()
		refusal := e.Rewind(s.ctx, "run", "wire")

		require.ErrorContains(s, refusal, "rewind to a later step")
		require.NoError(s, e.Rewind(s.ctx, "run", "mail"))
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"mail"}, s.ran())

		require.ErrorContains(s, refusal, "ForceRewind")
		require.NoError(s, e.ForceRewind(s.ctx, "run", "wire"))
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"wire", "mail"}, s.ran())
	})
}

func TestAdviceToTakeChangingValuesFromAStep(t *testing.T) {
	using := func(use func(context.Context, *service, string) error) predicament {
		return func(s *site, e *durable.Engine) (map[string]remedy, error) {
			send := func(in string) code {
				return func(ctx context.Context) error { return use(ctx, s.service("send"), in) }
			}
			s.partly(e, stamped(false, send))
			return map[string]remedy{"and Rewind": {rewind: "send", code: stamped(true, send), ran: []string{"send 03h"}}}, s.run(e, stamped(false, send))
		}
	}
	followAdvice(t, map[string]predicament{
		"step": using(func(ctx context.Context, send *service, in string) error { return send.call(ctx, in) }),
		"loop": using(func(ctx context.Context, send *service, in string) error { return errOf(send.Map(ctx, []string{in})) }),
	})
}

func TestAdviceAboutADamagedRecord(t *testing.T) {
	for advice, c := range map[string]struct {
		damage string
		follow func(*site, *durable.Engine) error
	}{
		"Rewind": {`UPDATE durable_steps SET detail = '{"attempts":7}'`, func(s *site, e *durable.Engine) error { return e.Rewind(s.ctx, "run", "") }},
		"Delete": {`UPDATE durable_runs SET detail = '{"seed":7}'`, func(s *site, e *durable.Engine) error { return e.Delete(s.ctx, "run") }},
	} {
		t.Run(advice, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, fn := s.engine(), func(ctx context.Context) error { _ = s.do(ctx, "work", errBoom); return nil }
				s.partly(e, fn)
				db, err := e.DB()
				require.NoError(s, err)
				require.NoError(s, errOf(db.ExecContext(s.ctx, c.damage)))
				s.blocks(e, s.run(e, fn), "damaged", advice)

				require.NoError(s, c.follow(s, e))
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, []string{"work", "work"}, s.ran())
			})
		})
	}
}
