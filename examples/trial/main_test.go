package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

const day = 24 * time.Hour

var ada = signup{Email: "ada@example.com", Day: day}

func TestTwoWeeksWithoutSubscribing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		var mails []string
		deliver = func(_, _, subject string) error {
			mails = append(mails, fmt.Sprintf("day %d: %s", time.Since(start)/day, subject))
			return nil
		}
		engine := durabletest.Engine(t)
		durabletest.Serve(t, engine, trial)

		h, err := trial.Start(t.Context(), engine, ada)
		require.NoError(t, err)
		paying, err := h.Wait(t.Context())
		require.NoError(t, err)
		assert.False(t, paying)
		assert.Equal(t, []string{
			"day 0: Welcome", "day 3: Tips for your first week", "day 11: Three days left", "day 14: Your trial has ended",
		}, mails)
	})
}

func TestCrashEverywhere(t *testing.T) {
	mails := map[string]string{}
	deliver = func(key, _, subject string) error {
		mails[key] = subject
		return nil
	}
	paying, err := durabletest.CrashEverywhere(t, trial, ada,
		durabletest.Setup(func(*testing.T, *durable.Engine) { clear(mails) }),
		durabletest.Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
			time.Sleep(12 * day)
			return subscribed.Send(ctx, e, runID, struct{}{})
		}),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
			require.ElementsMatch(t, []string{"Welcome", "Tips for your first week", "Three days left", "Thank you for subscribing"},
				slices.Collect(maps.Values(mails)))
		}))
	require.NoError(t, err)
	assert.True(t, paying)
}

func TestASignalWaitsForAKilledWorker(t *testing.T) {
	home := t.TempDir()
	program.Run(t, home, "-day", "1s", "signup", ada.Email)
	program.Start(t, home, "serve").Await("Welcome").Kill()
	program.Run(t, home, "subscribe", ada.Email)
	out := program.Start(t, home, "serve").Await("Thank you").Kill()
	assert.NotContains(t, out, "Three days left")
}
