package durable_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

type (
	debit  struct{ Cents int }
	refund struct{ Cents int }
	// capped is an input that JSON does not keep whole.
	capped struct {
		Name  string
		limit int
	}
	// pooled is an input whose fingerprint leaves out what JSON loses.
	pooled struct {
		Name   string
		client *http.Client
	}
)

// describer is a task that notes its input with its type, and returns that.
func describer[I any](s *site) *durable.Task[I, string] {
	return durable.NewTask("describe", func(_ context.Context, in I) (string, error) {
		s.note(fmt.Sprintf("%T%v", in, in))
		return fmt.Sprintf("%T%v", in, in), nil
	})
}

// napping returns a workflow that shows its input to a step, sleeps, and returns what it shows then.
func napping[I any](s *site, show func(I) string, opts ...durable.WorkflowOption) *durable.Workflow[I, string] {
	see := durable.NewTask("see", func(_ context.Context, in I) (none, error) {
		s.note(show(in))
		return none{}, nil
	})
	return durable.NewWorkflow("nap", func(ctx context.Context, in I) (string, error) {
		if _, err := see.Call(ctx, in); err != nil {
			return "", err
		}
		return show(in), durable.Sleep(ctx, time.Hour)
	}, opts...)
}

// doze executes a run until it is asleep, and interrupts it.
func doze[I any](s *site, e *durable.Engine, w *durable.Workflow[I, string], in I, opts ...durable.RunOption) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.ctx, time.Minute)
	defer cancel()
	require.ErrorIs(s, errOf(w.Run(ctx, e, in, append(opts, durable.RunID("run"))...)), durable.ErrInterrupted)
}

func limitOf(in capped) string { return fmt.Sprint(in.limit) }

func inAdelaide(t testing.TB) time.Time {
	loc, err := time.LoadLocation("Australia/Adelaide")
	require.NoError(t, err)
	return time.Date(2026, 4, 4, 9, 0, 0, 0, loc)
}

func nextDay(t time.Time) string { return t.AddDate(0, 0, 1).Format(time.RFC3339) }

func TestItemsOfAnInterfaceTypeKeepTheirOwnResults(t *testing.T) {
	everyStore(t, func(s *site) {
		var out []string
		post := func(items ...any) func(context.Context) error {
			return func(ctx context.Context) (err error) {
				out, err = describer[any](s).Map(ctx, items)
				return err
			}
		}
		s.partly(s.engine(), post(debit{500}))
		require.NoError(s, s.run(s.engine(), post(refund{500}, debit{500})))
		assert.Equal(s, []string{"durable_test.refund{500}", "durable_test.debit{500}"}, out)
		assert.Equal(s, []string{"durable_test.debit{500}", "durable_test.refund{500}"}, s.ran())
	})
}

func TestItemsWhoseTypesShareANameNeedKeys(t *testing.T) {
	virtually(t, func(s *site) {
		outer := debit{500}
		type debit struct{ Cents int }
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			items := []any{outer, debit{500}}
			assert.ErrorContains(s, errOf(describer[any](s).Map(ctx, items)), "use KeyBy")
			assert.Empty(s, s.ran())
			return errOf(describer[any](s).Map(ctx, items, durable.KeyBy(func(v any) string { return fmt.Sprint(v == any(outer)) })))
		}))
		assert.Len(s, s.ran(), 2)
	})
}

func TestCallsAndChildrenTellNilFromEmpty(t *testing.T) {
	virtually(t, func(s *site) {
		isNil := func(_ context.Context, only []string) (bool, error) { return only == nil, nil }
		task, child := durable.NewTask("task", isNil), durable.NewWorkflow("child", isNil)
		ask := func(lists ...[]string) func(context.Context) error {
			return func(ctx context.Context) error {
				for _, only := range lists {
					a, errA := task.Call(ctx, only)
					b, errB := child.Call(ctx, only)
					require.NoError(s, errors.Join(errA, errB))
					assert.Equal(s, []bool{only == nil, only == nil}, []bool{a, b})
				}
				return s.do(ctx, "report", nil, durable.DependsOn(lists[0]))
			}
		}
		s.partly(s.engine(), ask(nil, []string{}))
		require.NoError(s, s.run(s.engine(), ask([]string{}, nil)))
		assert.Equal(s, []string{"report", "report"}, s.ran())
	})
}

func TestRunTellsNilFromEmpty(t *testing.T) {
	everyStore(t, func(s *site) {
		type filter struct{ Only []string }
		e := s.engine()
		w := durable.NewWorkflow("purge", func(_ context.Context, f filter) (bool, error) { return f.Only == nil, nil })
		everything := func(f filter, opts ...durable.RunOption) bool {
			out, err := w.Run(s.ctx, e, f, opts...)
			require.NoError(s, err)
			return out
		}
		empty := filter{Only: []string{}}
		assert.True(s, everything(filter{}))
		_, err := w.Run(s.ctx, e, empty)
		require.ErrorIs(s, err, durable.ErrInputChanged)
		assert.ErrorContains(s, err, "nil or empty")

		assert.False(s, everything(empty, durable.RunID("another")))
		assert.True(s, everything(empty, durable.OnInputChange(durable.Reuse)))
		assert.False(s, everything(empty, durable.OnInputChange(durable.Reset)))
		assert.False(s, everything(empty))
		assert.ErrorIs(s, errOf(w.Run(s.ctx, e, filter{})), durable.ErrInputChanged)
		assert.True(s, everything(filter{}, durable.Fingerprint("one")))
		assert.True(s, everything(empty, durable.Fingerprint("one")))
	})
}

func TestStreamInAnInputIsHashedOrNeedsAName(t *testing.T) {
	virtually(t, func(s *site) {
		post := durable.NewTask("post", func(_ context.Context, r *http.Request) ([]byte, error) { return io.ReadAll(r.Body) })
		request := func(body io.Reader) *http.Request {
			r, err := http.NewRequestWithContext(s.ctx, http.MethodPost, "/orders", body)
			require.NoError(s, err)
			return r
		}
		send := func(bodies ...string) func(context.Context) error {
			return func(ctx context.Context) error {
				for _, body := range bodies {
					got, err := post.Call(ctx, request(strings.NewReader(body)))
					require.NoError(s, err)
					assert.Equal(s, body, string(got))
				}
				pipe, w := io.Pipe()
				require.NoError(s, w.Close())
				_, err := post.Call(ctx, request(pipe))
				assert.ErrorIs(s, err, durable.ErrInvalid)
				assert.ErrorContains(s, err, "give the call a StepID")
				assert.ErrorContains(s, errOf(post.Map(ctx, []*http.Request{request(pipe)})), "use KeyBy")
				return errors.Join(errOf(post.Call(ctx, request(pipe), durable.StepID("piped"))),
					errOf(post.Map(ctx, []*http.Request{request(pipe)}, durable.KeyBy(func(*http.Request) string { return "piped" }))))
			}
		}
		s.partly(s.engine(), send("a", "b"))
		require.NoError(s, s.run(s.engine(), send("b", "a")))
	})
}

func TestRawSignalHasTheSameBytesOnReplay(t *testing.T) {
	everyStore(t, func(s *site) {
		const payload = `{"q":"a&b <é>"}`
		e, hook := s.engine(), durable.NewSignal[json.RawMessage]("hook")
		require.NoError(s, hook.Send(s.ctx, e, "run", json.RawMessage(payload), durable.KeepIfMissing()))
		require.NoError(s, e.SendJSON(s.ctx, "run", "hook", json.RawMessage(payload+"\n"), durable.KeepIfMissing()))
		fn := func(ctx context.Context) error {
			for range 2 {
				got, err := hook.Wait(ctx)
				require.NoError(s, err)
				s.note(string(got))
			}
			got, err := durable.Step(ctx, "fetch", func(context.Context) (json.RawMessage, error) { return []byte(" " + payload), nil })
			s.note(string(got))
			return err
		}
		s.partly(e, fn)
		assert.Equal(s, []string{payload, payload, payload}, s.ran())
		require.NoError(s, s.run(s.engine(), fn))
		assert.Equal(s, []string{payload, payload, payload}, s.ran())
	})
}

func TestResultsAndSignalsLoseTheirZoneBeforeTheWorkflowSeesThem(t *testing.T) {
	virtually(t, func(s *site) {
		e, due := s.engine(), durable.NewSignal[time.Time]("due")
		require.NoError(s, due.Send(s.ctx, e, "run", inAdelaide(s), durable.KeepIfMissing()))
		child := durable.NewWorkflow("child", func(context.Context, none) (time.Time, error) { return inAdelaide(s), nil })
		var seen []string
		fn := func(ctx context.Context) error {
			a, errA := due.Wait(ctx)
			b, errB := child.Call(ctx, none{})
			c, errC := returns(ctx, s, "result", inAdelaide(s))
			seen = append(seen, nextDay(a)+nextDay(b)+nextDay(c))
			return errors.Join(errA, errB, errC, errOf(describer[[]time.Time](s).Call(ctx, []time.Time{a, b, c})))
		}
		s.partly(e, fn)
		require.NoError(s, s.run(s.engine(), fn))
		assert.Equal(s, seen[0], seen[1])
		assert.Len(s, s.ran(), 2)
	})
}

// However a run is taken up, the workflow has its caller's value and its step is replayed.
func TestInputIsRebuiltAsItWasGiven(t *testing.T) {
	type input struct {
		At    time.Time
		Extra map[string]any
		Only  []string `json:",omitempty"`
		Body  json.RawMessage
		Token string `json:"-"`
		tries int
	}
	in := input{At: inAdelaide(t), Extra: map[string]any{"n": 3, "tags": []string{"a"}}, Only: []string{}, Body: []byte(`{"a": 1}`), Token: "s3cret"}
	show := func(in input) string {
		return fmt.Sprintf("%s %#v %#v %s %d", nextDay(in.At), in.Extra, in.Only, in.Body, in.tries)
	}
	want := `2026-04-05T09:00:00+09:30 map[string]interface {}{"n":3, "tags":[]string{"a"}} []string{} {"a": 1} 0`
	type workflow = *durable.Workflow[input, string]
	for name, begin := range map[string]func(*site, *durable.Engine, workflow){
		"started": func(s *site, e *durable.Engine, w workflow) {
			require.NoError(s, errOf(w.Start(s.ctx, e, in, durable.RunID("run"))))
		},
		"interrupted": func(s *site, e *durable.Engine, w workflow) { doze(s, e, w, in) },
		"rewound": func(s *site, e *durable.Engine, w workflow) {
			doze(s, e, w, in)
			s.ran()
			require.NoError(s, e.Rewind(s.ctx, "run", ""))
		},
		"resumed from its JSON": func(s *site, e *durable.Engine, w workflow) {
			doze(s, e, w, in)
			_, _, err := w.RunJSON(s.ctx, e, s.get(e, "run").Input, durable.RunID("run"), durable.OnInputChange(durable.Reuse))
			require.NoError(s, err)
		},
		"replaced under a Fingerprint": func(s *site, e *durable.Engine, w workflow) {
			require.NoError(s, errOf(w.Start(s.ctx, e, input{}, durable.RunID("run"), durable.Fingerprint("v1"))))
			doze(s, e, w, in, durable.Fingerprint("v1"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, w := s.engine(), napping(s, show)
				begin(s, e, w)
				s.serve(s.engine(), w)
				got, err := w.Handle(e, "run").Wait(s.ctx)
				require.NoError(s, err)
				assert.Equal(s, want, got)
				assert.Equal(s, []string{want}, s.ran())

				runs, err := s.stores[e].Runs(s.ctx, store.RunsRequest{Limit: 1, Values: true})
				require.NoError(s, err)
				assert.NotContains(s, string(runs[0].Detail)+string(runs[0].Input), in.Token)
			})
		})
	}
}

func TestWorkerIsNeverGivenAnInputThatItCannotRebuild(t *testing.T) {
	virtually(t, func(s *site) {
		e, w, in := s.engine(), napping(s, limitOf), capped{"a", 500}
		refused := func(err error) {
			s.Helper()
			assert.ErrorIs(s, err, durable.ErrInvalid)
			assert.ErrorContains(s, err, "at limit: the field is unexported")
		}
		refused(errOf(w.Start(s.ctx, e, in)))
		refused(e.Serve(s.ctx, w.Schedule("@hourly", in)))
		_, err := napping(s, func(any) string { return "" }).Start(s.ctx, e, []any{debit{1}})
		assert.ErrorContains(s, err, "at [0]: a durable_test.debit inside an interface")

		parent := named("parent", func(ctx context.Context) error {
			refused(errOf(w.Start(ctx, e, in)))
			refused(errOf(w.Spawn(ctx, in)))
			refused(errOf(w.Call(ctx, in, durable.OnQueue(durable.NewQueue("q")))))
			return durable.Sleep(ctx, time.Hour)
		})
		s.serve(e, parent, w)
		require.NoError(s, wait(s, s.start(e, parent)))
		assert.Equal(s, []string{"parent"}, s.ids(e, durable.Filter{}))

		h, err := w.Start(s.ctx, e, capped{Name: "a"})
		require.NoError(s, err, "a field that is zero loses nothing")
		require.NoError(s, wait(s, h))

		require.NoError(s, errOf(w.Run(s.ctx, e, in, durable.RunID("done"))))
		refused(errOf(w.Start(s.ctx, e, in, durable.RunID("done"), durable.RestartIfDone())))
	})
}

func TestResumeWithoutTheCallersValueBlocks(t *testing.T) {
	t.Run("data", func(t *testing.T) { blocksWithout(t, capped{"a", 500}, limitOf) })
	t.Run("client", func(t *testing.T) {
		blocksWithout(t, pooled{"a", new(http.Client)}, func(in pooled) string { return fmt.Sprint(in.client != nil) })
	})
}

func blocksWithout[I any](t *testing.T, in I, show func(I) string) {
	virtually(t, func(s *site) {
		e, w := s.engine(), napping(s, show)
		doze(s, e, w, in)
		_, _, err := w.RunJSON(s.ctx, e, s.get(e, "run").Input, durable.RunID("run"), durable.OnInputChange(durable.Reuse))
		require.ErrorIs(s, err, durable.ErrBlocked)

		require.NoError(s, e.Retry(s.ctx, "run"))
		s.serve(s.engine(), w)
		err = wait(s, w.Handle(e, "run"))
		require.ErrorIs(s, err, durable.ErrBlocked)
		assert.Regexp(s, "call Run with the same input.*the field is unexported", err)

		got, err := w.Run(s.ctx, e, in, durable.RunID("run"))
		require.NoError(s, err)
		assert.Equal(s, show(in), got)
		assert.Equal(s, []string{show(in)}, s.ran())
	})
}

func TestRunThatLacksItsValueCanBeCancelled(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), napping(s, limitOf)
		doze(s, e, w, capped{"a", 500})
		s.serve(e, w)
		require.ErrorIs(s, wait(s, w.Handle(e, "run")), durable.ErrBlocked)
		require.NoError(s, e.Cancel(s.ctx, "run", "unwanted"))
		assert.ErrorIs(s, wait(s, w.Handle(e, "run")), durable.ErrCancelled)
	})
}

func TestParentGivesItsChildTheValueThatAWorkerLacks(t *testing.T) {
	virtually(t, func(s *site) {
		e, next := s.engine(), durable.NewSignal[none]("next")
		child := durable.NewWorkflow("child", func(ctx context.Context, in capped) (int, error) {
			return in.limit, errors.Join(durable.Sleep(ctx, time.Hour), errOf(next.Wait(ctx)), s.do(ctx, limitOf(in), nil))
		}, durable.ID("child"))
		parent := durable.NewWorkflow("parent", func(ctx context.Context, _ none) (int, error) { return child.Call(ctx, capped{"a", 500}) })
		h, err := parent.Start(s.ctx, e, none{})
		require.NoError(s, err)
		stop := s.serve(e, parent)
		synctest.Wait()
		require.NoError(s, stop())

		s.serve(e, child)
		require.ErrorContains(s, wait(s, child.Handle(e, "child")), "resume its parent")
		s.serve(e, parent)
		time.Sleep(2 * time.Hour)
		require.NoError(s, next.Send(s.ctx, e, "child", none{}))
		got, err := h.Wait(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, 500, got)
		assert.Equal(s, []string{"500"}, s.ran())
	})
}

func TestChildSpawnedUnderRunHasItsParentsValue(t *testing.T) {
	virtually(t, func(s *site) {
		child := napping(s, limitOf)
		fn := func(ctx context.Context) error {
			h, err := child.Spawn(ctx, capped{"a", 500})
			require.NoError(s, err)
			got, err := h.Wait(ctx)
			assert.Equal(s, "500", got)
			return err
		}
		s.partly(s.engine(), fn)
		e := s.engine()
		s.serve(e, flow(fn))
		require.NoError(s, wait(s, flow(fn).Handle(e, "run")), "a worker replays the Spawn that it would refuse")
		assert.Equal(s, []string{"500"}, s.ran())
	})
}

// formatOne creates runs as release 1.0 did.
type formatOne struct{ store.Store }

func (f formatOne) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	req.State.Detail = []byte(`{"seed":"old"}`)
	return f.Store.Create(ctx, req)
}

func TestRunOfFormatOneKeepsItsFingerprints(t *testing.T) {
	virtually(t, func(s *site) {
		st, err := s.open()
		require.NoError(s, err)
		child := durable.NewWorkflow("child", func(context.Context, any) (none, error) { return none{}, nil })
		w := durable.NewWorkflow("old", func(ctx context.Context, in any) (string, error) {
			return "", errors.Join(errOf(describer[any](s).Call(ctx, in)), errOf(describer[any](s).Map(ctx, []any{in})),
				errOf(child.Call(ctx, in)), durable.Sleep(ctx, time.Hour))
		})
		doze(s, s.engineOn(formatOne{st}), w, 3)
		e := s.engine()
		require.NoError(s, errOf(w.Run(s.ctx, e, 3.0, durable.RunID("run"))))
		assert.Equal(s, []string{"int3", "int3"}, s.ran())

		require.NoError(s, e.Rewind(s.ctx, "run", ""))
		require.NoError(s, errOf(w.Run(s.ctx, e, 3, durable.RunID("run"))), "its input was never compared exactly")
		assert.ErrorIs(s, errOf(w.Run(s.ctx, e, 3.0, durable.RunID("run"))), durable.ErrInputChanged)
	})
}
