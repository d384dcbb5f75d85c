package durable_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// paying returns a part of a workflow that pays a sum if someone approves it.
func (s *site) paying(sum string, opts ...durable.WaitOption) func(context.Context) error {
	return func(ctx context.Context) error {
		if ok, err := durable.Approve(ctx, "pay", "Pay $"+sum+"?", opts...); !ok {
			return err
		}
		return s.do(ctx, "pay "+sum, nil)
	}
}

func TestOpenPromptIsReplacedWhenItsQuestionChanges(t *testing.T) {
	virtually(t, func(s *site) {
		s.killed(s.paying("5"))
		e := s.engine()
		shown := s.asked(e)
		result := background(func() error { return s.run(e, s.paying("9000")) })
		synctest.Wait()

		require.Error(s, e.Answer(s.ctx, "run", shown.Step, "approve"))
		require.Error(s, e.Answer(s.ctx, "run", "pay", "approve"))
		synctest.Wait()
		require.Empty(s, s.ran())

		now := s.asked(e)
		assert.Equal(s, "Pay $9000?", now.Question)
		assert.Equal(s, shown.Step+"@2", now.Step)
		require.NoError(s, e.Answer(s.ctx, "run", now.Step, "approve"))
		require.NoError(s, result())
		assert.Equal(s, []string{"pay 9000"}, s.ran())
	})
}

func TestAnswerGivenWhileNothingRanIsNotTakenForAnotherQuestion(t *testing.T) {
	virtually(t, func(s *site) {
		s.killed(s.paying("5"))
		e := s.engine()
		require.NoError(s, e.Answer(s.ctx, "run", "pay", "approve"))
		s.blocks(e, s.run(e, s.paying("9000")), "Pay $5?", "Pay $9000?")
		require.NoError(s, s.run(e, s.paying("5")))
		assert.Equal(s, []string{"pay 5"}, s.ran())
	})
}

func TestRepeatedAnswerDoesNotReachTheNextPromptOfItsName(t *testing.T) {
	for name, each := range map[string]func(ctx context.Context, s *site, sums ...string) error{
		"in a plain loop": func(ctx context.Context, s *site, sums ...string) error {
			return inTurn(s.paying(sums[0]), s.paying(sums[1]))(ctx)
		},
		"with StepIDs": func(ctx context.Context, s *site, sums ...string) error {
			return inTurn(s.paying(sums[0], durable.StepID("first")), s.paying(sums[1], durable.StepID("second")))(ctx)
		},
		"in a ForEach": func(ctx context.Context, s *site, sums ...string) error {
			return errOf(durable.ForEach(ctx, "sums", sums, func(ctx context.Context, sum string) (none, error) { return none{}, s.paying(sum)(ctx) }))
		},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, w := s.engine(), flow(func(ctx context.Context) error { return each(ctx, s, "5", "9000") })
				s.serve(e, w)
				h := s.start(e, w)
				synctest.Wait()
				require.NoError(s, e.Answer(s.ctx, "run", "pay", "approve"))
				synctest.Wait()

				err := e.Answer(s.ctx, "run", "pay", "approve")
				require.ErrorIs(s, err, durable.ErrInvalid)
				second := s.asked(e)
				assert.ErrorContains(s, err, `name it "`+second.Step+`"`)
				require.NoError(s, e.Answer(s.ctx, "run", second.Step, "reject"))
				require.NoError(s, wait(s, h))
				assert.Equal(s, []string{"pay 5"}, s.ran())
			})
		})
	}
}
