package relay

import (
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestALimiterRefills(t *testing.T) {
	l, start := newLimiter(2, time.Minute), time.Now()
	for i, c := range []struct{ at, wait time.Duration }{{0, 0}, {0, 0}, {0, 30}, {20, 10}, {30, 0}, {30, 30}} {
		wait, ok := l.take("a", start.Add(c.at*time.Second))
		assert.Equal(t, c.wait == 0, ok, i)
		assert.Equal(t, c.wait*time.Second, wait.Round(time.Millisecond), i)
	}
}

func TestALimiterIsBoundedAndRemembersBusyCallers(t *testing.T) {
	l, now := newLimiter(1, time.Hour), time.Now()
	l.take("busy", now)
	for i := range 3 * maxCallers {
		_, ok := l.take(strconv.Itoa(i), now)
		require.True(t, ok)
		if i%1000 == 0 {
			_, ok = l.take("busy", now)
			require.False(t, ok)
		}
	}
	assert.Equal(t, maxCallers, len(l.callers))
	assert.Equal(t, maxCallers, l.recent.Len())
}

func TestRemoteNetwork(t *testing.T) {
	for remote, want := range map[string]string{
		"127.0.0.1:1234": "127.0.0.1", "[::ffff:127.0.0.2]:1": "127.0.0.2", "[::1]:1": "::/64", "[::1%lo]:1": "::/64", "@": "@",
	} {
		assert.Equal(t, want, remoteNetwork(&http.Request{RemoteAddr: remote}))
	}
}
