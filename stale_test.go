package durable_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// reporting returns a workflow that fetches a and b, whichever fails, and reports the results.
func (s *site) reporting(fetch *service, depends bool) code {
	return func(ctx context.Context) error {
		pages, err := fetch.Map(ctx, []string{"a", "b"}, durable.KeepGoing())
		var opts []durable.CallOption
		if depends {
			opts = append(opts, durable.DependsOn(pages))
		}
		return errors.Join(err, durable.Do(ctx, "report", func(context.Context) error {
			s.note(fmt.Sprintf("report %q", pages))
			return nil
		}, opts...))
	}
}

const fullReport = `report ["fetch a" "fetch b"]`

func TestReportThatIsReplayedAfterARetriedLoopIsNamed(t *testing.T) {
	everyStore(t, func(s *site) {
		e, fetch := s.engine(), s.service("fetch", "a")
		fn := s.reporting(fetch, false)
		for range 2 {
			require.Error(s, s.run(e, fn))
			assert.Empty(s, s.get(e, "run").Stale, "a retry that fails again changes nothing")
		}
		s.ran()
		fetch.mend()
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"fetch a"}, s.ran())
		assert.Equal(s, []string{"report"}, s.get(e, "run").Stale)
		assert.Regexp(s, `level=WARN.*DependsOn.*Rewind.*step=report`, s.logged())
	})
}

func TestReportWithDependsOnRunsAgainAfterARetriedLoop(t *testing.T) {
	for name, fromTheStart := range map[string]bool{"from the start": true, "added for the retry": false} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e, fetch := s.engine(), s.service("fetch", "a")
				require.Error(s, s.run(e, s.reporting(fetch, fromTheStart)))
				s.ran()
				fetch.mend()
				s.partly(e, s.reporting(fetch, true))
				require.NoError(s, s.run(e, s.reporting(fetch, true)))
				assert.Equal(s, []string{"fetch a", fullReport}, s.ran())
				assert.Empty(s, s.get(e, "run").Stale)
				if fromTheStart {
					assert.NotContains(s, s.logged(), "level=WARN")
				}
			})
		})
	}
}

func TestDependsOnRunsAStepAgainWithANewKeyOnlyForOtherValues(t *testing.T) {
	for name, call := range map[string]func(context.Context, code, durable.CallOption) error{
		"Do": func(ctx context.Context, fn code, on durable.CallOption) error { return durable.Do(ctx, "x", fn, on) },
		"Do with a StepID": func(ctx context.Context, fn code, on durable.CallOption) error {
			return durable.Do(ctx, "x", fn, on, durable.StepID("id"))
		},
		"task": func(ctx context.Context, fn code, on durable.CallOption) error {
			task := durable.NewTask("x", func(ctx context.Context, _ int) (none, error) { return none{}, fn(ctx) })
			return errOf(task.Call(ctx, 1, on))
		},
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e := s.engine()
				for _, version := range []int{1, 1, 2, 2} {
					s.partly(e, func(ctx context.Context) error {
						return call(ctx, func(ctx context.Context) error {
							s.note(durable.Info(ctx).IdempotencyKey)
							return nil
						}, durable.DependsOn("schema", version))
					})
				}
				keys := s.ran()
				require.Len(s, keys, 2)
				assert.NotEqual(s, keys[0], keys[1])
			})
		})
	}
}

func TestDependsOnYieldsToALaterPolicyAndRefusesAValueWithoutAFingerprint(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		s.partly(e, s.doing("x", durable.DependsOn(1)))
		s.blocks(e, s.run(e, s.doing("x", durable.DependsOn(2), durable.OnInputChange(durable.Reject))), `"x"`)
		require.ErrorIs(s, s.run(e, s.doing("x", durable.DependsOn(unspeakable{1}))), durable.ErrInvalid)
		assert.Equal(s, []string{"x"}, s.ran())
	})
}

func TestRewindToAStaleReportRunsOnlyTheReport(t *testing.T) {
	everyStore(t, func(s *site) {
		e, fetch := s.engine(), s.service("fetch", "a")
		fn := s.reporting(fetch, false)
		for range 2 {
			require.Error(s, s.run(e, fn))
		}
		fetch.mend()
		require.NoError(s, s.run(e, fn))
		s.ran()

		require.NoError(s, e.Rewind(s.ctx, "run", s.get(e, "run").Stale[0]))
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{fullReport}, s.ran())
		assert.Empty(s, s.get(e, "run").Stale)
	})
}

func TestRetryRepeatsNoNumberedStepAfterManyStepsThatRanAgain(t *testing.T) {
	for _, pages := range []int{3, 200} {
		t.Run(strconv.Itoa(pages), func(t *testing.T) {
			virtually(t, func(s *site) {
				e, fetch := s.engine(), s.service("fetch", "y")
				fn := func(ctx context.Context) error {
					got, err := fetch.Map(ctx, []string{"x", "y"}, durable.KeepGoing())
					for page := range pages {
						err = errors.Join(err, s.do(ctx, "render", nil, durable.DependsOn(page, got)))
					}
					return errors.Join(err, s.do(ctx, "invoice", nil))
				}
				require.Error(s, s.run(e, fn))
				s.ran()
				fetch.mend()
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, append([]string{"fetch y"}, slices.Repeat([]string{"render"}, pages)...), s.ran())
			})
		})
	}
}

func TestStepRunsAgainWhenWhatItDependsOnChangesBack(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		for i, version := range []string{"1", "2", "1"} {
			if i > 0 {
				require.NoError(s, e.Retry(s.ctx, "run"))
			}
			require.NoError(s, s.run(e, func(ctx context.Context) error {
				_, _ = s.service("count", "x").Map(ctx, []string{"x"}, durable.KeepGoing())
				return s.do(ctx, "publish", nil, durable.DependsOn(version))
			}))
			assert.Equal(s, []string{"publish"}, s.ran(), i)
		}
	})
}

func TestOneStepIDWithSeveralValuesBlocksUntilEachHasItsOwn(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		syncs := func(second string) func(context.Context) error {
			return inTurn(s.doing("sync", durable.StepID("x"), durable.DependsOn(1)), s.doing("sync", durable.StepID(second), durable.DependsOn(2)))
		}
		s.blocks(e, s.run(e, syncs("x")), "a StepID of its own")
		require.NoError(s, s.run(e, syncs("y")))
		assert.Equal(s, []string{"sync", "sync"}, s.ran())
	})
}
