package httpwire_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

func TestRetryAfter(t *testing.T) {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	date := func(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }
	for _, c := range []struct {
		value, date string
		want        time.Duration
	}{
		{"0", "", 0},
		{" 120 ", "", 2 * time.Minute},
		{"3601", "", time.Hour},
		{"9223372036854775807", "", time.Hour},
		{strings.Repeat("9", 40), "", time.Hour},
		{date(90 * time.Second), "", 90 * time.Second},
		{date(-time.Minute), "", 0},
		{"Fri, 31 Dec 9999 23:59:59 GMT", "", time.Hour},
		{date(-50 * time.Minute), date(-time.Hour), 10 * time.Minute},
		{"Sunday, 01-Mar-26 12:00:30 GMT", "", 30 * time.Second},
	} {
		got, ok := httpwire.RetryAfter(http.Header{"Retry-After": {c.value}, "Date": {c.date}}, now, time.Hour)
		assert.True(t, ok, c.value)
		assert.Equal(t, c.want, got, c.value)
	}
	for _, value := range []string{"", "-5", "+5", "1.5", "soon"} {
		_, ok := httpwire.RetryAfter(http.Header{"Retry-After": {value}}, now, time.Hour)
		assert.False(t, ok, value)
	}
}

func TestBytesSurviveJSONWithinTheirBound(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, alphabet := range []string{"abc {}", "\x00<\"\\", "a\xff\xc3", "é\u2028"} {
		for range 100 {
			b := make(httpwire.Bytes, random.IntN(600))
			for i := range b {
				b[i] = alphabet[random.IntN(len(alphabet))]
			}
			data, err := json.Marshal(b)
			require.NoError(t, err)
			require.LessOrEqual(t, len(data), len(b)*3/2+64)
			var back httpwire.Bytes
			require.NoError(t, json.Unmarshal(data, &back))
			require.Equal(t, string(b), string(back))
		}
	}
}

func TestStoredForms(t *testing.T) {
	data, err := json.Marshal(httpwire.Pack(http.Header{"A": {"text", "\xff"}}))
	require.NoError(t, err)
	assert.JSONEq(t, `{"A":["text",{"base64":"/w=="}]}`, string(data))
	assert.Equal(t, "2:ab0:1:c", string(httpwire.Frame("ab", "", "c")))
}

func TestCanonical(t *testing.T) {
	h, err := httpwire.Canonical(http.Header{"x-a": {"2"}, "X-A": {"1\t"}})
	require.NoError(t, err)
	assert.Equal(t, http.Header{"X-A": {"1\t", "2"}}, h)

	for _, bad := range []http.Header{{"": {"v"}}, {"Key: hunter2": {""}}, {"K\r\n": {"v"}}, {"K": {"hunter2\r\nX: y"}}, {"K": {"hunter2\x00"}}} {
		_, err := httpwire.Canonical(bad)
		require.ErrorIs(t, err, durable.ErrInvalid)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestRedact(t *testing.T) {
	u, err := url.Parse("http://me:hunter2@127.0.0.1:9/hunter2/x?key=hunter2")
	require.NoError(t, err)
	wrap := func(err error) error { return &url.Error{Op: "Get", URL: u.String(), Err: err} }
	for _, cause := range []error{
		wrap(context.DeadlineExceeded),
		wrap(fmt.Errorf("inner client: %w", wrap(context.DeadlineExceeded))),
		wrap(fmt.Errorf("no route for %s", u)),
		wrap(fmt.Errorf("no route for %s", u.Path)),
		wrap(errors.New(`failed to parse Location header "%zz?other=hunter2"`)),
	} {
		got := httpwire.Redact(cause, "GET", u)
		assert.Contains(t, got.Error(), `GET "http://127.0.0.1:9"`)
		assert.Equal(t, errors.Is(cause, context.DeadlineExceeded), errors.Is(got, context.DeadlineExceeded))
		for link := got; link != nil; link = errors.Unwrap(link) {
			assert.NotContains(t, link.Error(), "hunter2")
		}
	}
}
