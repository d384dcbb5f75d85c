package durabletest

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

var patient = flow(func(ctx context.Context) (bool, error) {
	if err := durable.Sleep(ctx, 72*time.Hour); err != nil {
		return false, err
	}
	_, err := durable.NewSignal[int]("paid").Wait(ctx, durable.Timeout(24*time.Hour))
	if errors.Is(err, durable.ErrTimeout) {
		return true, nil
	}
	return false, err
})

func TestDaysPassUnderRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		timedOut, err := patient.Run(t.Context(), Engine(t), none{})
		require.NoError(t, err)
		assert.True(t, timedOut)
		assert.Equal(t, 96*time.Hour, time.Since(start).Round(time.Second))
	})
}

func TestDaysPassUnderAWorkerThatRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, start := Engine(t), time.Now()
		stop := Serve(t, e, patient)
		h, err := patient.Start(t.Context(), e, none{})
		require.NoError(t, err)
		time.Sleep(time.Hour)
		stop()
		time.Sleep(99 * time.Hour)

		Serve(t, e, patient)
		timedOut, err := h.Wait(t.Context())
		require.NoError(t, err)
		assert.True(t, timedOut)
		assert.Equal(t, 124*time.Hour, time.Since(start).Round(time.Second), "nothing runs while the worker is stopped")
	})
}

func TestEngineIsClosedWithItsTest(t *testing.T) {
	var e *durable.Engine
	t.Run("owner", func(t *testing.T) {
		e = Engine(t)
		Serve(t, e, patient)
		_, err := patient.Start(t.Context(), e, none{}, durable.RunID("sleeper"))
		require.NoError(t, err)
	})
	_, err := e.Get(t.Context(), "sleeper")
	require.ErrorIs(t, err, durable.ErrClosed)
}

func TestEngineMayBeClosedEarly(t *testing.T) {
	e := Engine(t)
	Serve(t, e, patient)
	require.NoError(t, e.Close())
}
