package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func requireBookings(t *testing.T, dir string, n int) {
	t.Helper()
	bookings, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, bookings, n)
}

func crashEverywhere(t *testing.T, in trip, status durable.Status, bookings int) (string, error) {
	return durabletest.CrashEverywhere(t, bookTrip, in,
		durabletest.Setup(func(t *testing.T, _ *durable.Engine) { agencyDir = t.TempDir() }),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, run durable.Run) {
			require.Equal(t, status, run.Status)
			requireBookings(t, agencyDir, bookings)
		}))
}

func TestBooksEachOnce(t *testing.T) {
	reference, err := crashEverywhere(t, trip{Name: "lisbon"}, durable.StatusCompleted, 3)
	require.NoError(t, err)
	assert.NotEmpty(t, reference)
}

func TestCancelsAllWhenDeclined(t *testing.T) {
	_, err := crashEverywhere(t, trip{Name: "oslo", Declined: true}, durable.StatusCompensated, 0)
	require.ErrorIs(t, err, errDeclined)
}

func TestKilledWhileBookingAndWhileCancelling(t *testing.T) {
	home := t.TempDir()
	program.Start(t, home, "-declined", "oslo").Await("booking the hotel").Kill()
	out := program.Start(t, home, "-declined", "oslo").Await("cancelling the hotel").Kill()
	assert.NotContains(t, out, "booking the flight")

	out = program.Fail(t, home, "-declined", "oslo")
	assert.Contains(t, out, "the card was declined")
	assert.NotContains(t, out, "booking")
	assert.NotContains(t, out, "cancelling the car")
	requireBookings(t, filepath.Join(home, "bookings"), 0)

	assert.Contains(t, program.Fail(t, home, "oslo"), "other flags")
}
