package runctx_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/testkit/rig"
)

func TestWhatEachContextCarries(t *testing.T) {
	assert.Nil(t, runctx.Within(t.Context()))
	rig.Test(t, func(r rig.Rig) {
		require.NoError(r, r.Run(func(outer context.Context) error {
			s := runctx.From(outer)
			assert.Same(r, s.Named("x").Names, s.Named("x").Names)
			assert.Nil(r, runctx.From(runctx.Plain(outer)))
			assert.Same(r, s.Run, runctx.Within(runctx.Plain(outer)))
			_, err := step.Run(outer, s, rig.Call("a"), func(inner context.Context) (int, error) {
				assert.Nil(r, runctx.From(inner))
				assert.Nil(r, runctx.From(outer), "a replay would not make the calls of a step's function")
				assert.Same(r, s.Run, runctx.Within(inner))
				assert.Equal(r, "a#1", runctx.AttemptOf(inner).Step.Path())
				return 0, nil
			})
			return err
		}))
	})
}
