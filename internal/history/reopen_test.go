package history_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/testkit/rig"
)

func TestWhichFailuresARetryReopens(t *testing.T) {
	for name, c := range map[string]struct {
		// end returns the run's error, given those of the three calls. No step follows the last.
		end      func(errs []error) error
		decision history.Decision
		want     []string
	}{
		"the last":         {end: func(errs []error) error { return errs[2] }, want: []string{"a#3"}},
		"one that wraps":   {end: func(errs []error) error { return fmt.Errorf("so: %w", errs[0]) }, want: []string{"a#1", "a#3"}},
		"one of its own":   {end: func([]error) error { return errors.New("no good") }, want: []string{"a#1", "a#2", "a#3"}},
		"handled ones too": {func(errs []error) error { return errs[2] }, history.Decision{Handled: true}, []string{"a#1", "a#2", "a#3"}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, func(r rig.Rig) {
				require.Error(r, r.Run(func(ctx context.Context) error {
					return c.end([]error{rig.Do(ctx, "a", rig.ErrBroken), rig.Do(ctx, "a", rig.ErrBroken), rig.Do(ctx, "a", rig.ErrBroken)})
				}))
				require.NoError(r, r.Engine.Retry(r.Context(), rig.ID, c.decision))
				var reopened []string
				for _, record := range r.Records() {
					if path, ok := strings.CutSuffix(record, " reopened"); ok {
						reopened = append(reopened, path)
					}
				}
				assert.Equal(r, c.want, reopened)
			})
		})
	}
}

func TestCallOnANewPathGetsANewNumber(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		items := func(first error) func(context.Context) error {
			return func(ctx context.Context) (all error) {
				for _, outcome := range []error{first, nil} {
					err := rig.Do(ctx, "check", outcome)
					if err == nil {
						err = rig.Do(ctx, "save", nil)
					}
					all = errors.Join(all, err)
				}
				return all
			}
		}
		require.Error(r, r.Run(items(rig.ErrBroken)))
		require.NoError(r, r.Run(items(nil)))
		assert.Equal(r, []string{"check#1 completed", "check#2 completed", "save#1 completed", "save#2 completed"}, slices.Sorted(slices.Values(r.Records())))
	})
}

func TestTagIsStoredAsTheFormatSays(t *testing.T) {
	sum, tag := []byte("0123456789abcdef"), history.Tag{After: 0x0102030405060701, Marks: history.Mended | history.Once}
	assert.Equal(t, sum, history.Tag{}.Encode(sum))
	stored := tag.Encode(sum)
	assert.Equal(t, "0123456789abcdef\x01\x02\x03\x04\x05\x06\x07\x01\x09", string(stored))
	gotSum, got := history.DecodeTag(stored)
	assert.Equal(t, sum, gotSum[:])
	assert.Equal(t, tag, got)
}
