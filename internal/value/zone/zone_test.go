package zone

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func named(t *testing.T, name string) *time.Location {
	loc, err := time.LoadLocation(name)
	require.NoError(t, err)
	return loc
}

// onMachine makes a zone the machine's own until the test ends.
func onMachine(t *testing.T, name string) {
	before := time.Local
	t.Cleanup(func() { time.Local = before })
	time.Local = named(t, name)
}

func morning(loc *time.Location) time.Time { return time.Date(2026, 4, 4, 9, 0, 0, 0, loc) }

func decoded(t *testing.T, at time.Time) time.Time {
	back, err := time.Parse(time.RFC3339, at.Format(time.RFC3339))
	require.NoError(t, err)
	return back
}

func TestTimeComesBackInItsZoneOnAnyMachine(t *testing.T) {
	for _, c := range []struct {
		description, caller string
		loc                 *time.Location
		named               bool
	}{
		{"", "UTC", time.UTC, false},
		{"", "Etc/UTC", nil, false},
		{"zone Australia/Adelaide", "UTC", named(t, "Australia/Adelaide"), true},
		{"fixed ACDT", "UTC", time.FixedZone("ACDT", 37800), true},
		{"fixed ", "UTC", time.FixedZone("", 37800), false},
		{"local Australia/Adelaide", "Australia/Adelaide", nil, false},
		{"steady Asia/Tokyo", "Asia/Tokyo", nil, false},
	} {
		for _, worker := range []string{"UTC", "Australia/Adelaide", "Asia/Tokyo"} {
			t.Run(c.description+" on "+worker, func(t *testing.T) {
				onMachine(t, c.caller)
				at := morning(time.Local)
				if c.loc != nil {
					at = morning(c.loc)
				}
				name := Named(at)
				require.Equal(t, c.description, Of(at))
				assert.Equal(t, c.named, name != "")

				onMachine(t, worker)
				assert.Empty(t, Named(decoded(t, at)), "a checkpoint counts alike everywhere")
				back, err := Restore(decoded(t, at), c.description)
				require.NoError(t, err)
				assert.Equal(t, at.AddDate(0, 0, 1).Format(time.RFC3339), back.AddDate(0, 0, 1).Format(time.RFC3339))
				assert.Equal(t, name, Named(back))
			})
		}
	}
}

func TestZoneThatTheMachineCannotGive(t *testing.T) {
	at := morning(time.FixedZone("", 37800))
	_, err := Restore(at, "zone Mars/Olympus")
	assert.ErrorContains(t, err, "import time/tzdata")
	_, err = Restore(at, "zone Europe/Paris")
	assert.ErrorContains(t, err, "another offset")
	back, err := Restore(at, "steady Mars/Olympus")
	require.NoError(t, err, "an offset that never changes needs no database")
	assert.Equal(t, at.String(), back.String())
}
