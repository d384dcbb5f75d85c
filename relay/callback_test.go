package relay_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/relay"
)

func (d *receiver) paths() (paths []string) {
	for _, got := range d.seen() {
		paths = append(paths, got.URL.Path)
	}
	return paths
}

func TestADeadLetterCallsBackAgainAfterEachReplay(t *testing.T) {
	for _, queue := range []string{"", "q"} {
		synctest.Test(t, func(t *testing.T) {
			r := newVirtualRig(t, relay.Config{}, func(w http.ResponseWriter, req *http.Request, n int) {
				if req.URL.Path == "/m" && n <= 10 {
					w.WriteHeader(500)
				}
			})
			id := r.publish(relay.Message{URL: r.url + "/m", Queue: queue, Retries: new(1), Callback: r.url + "/told", FailureCallback: r.url + "/dead"}).MessageID
			for range 2 {
				time.Sleep(time.Hour)
				require.Equal(t, durable.StatusFailed, r.record(id).Status)
				require.NoError(t, r.Replay(t.Context(), id))
			}
			time.Sleep(time.Hour)
			assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
			assert.Len(t, r.record(id).Attempts, 5)
			var told []string
			for _, got := range r.seen() {
				var report struct{ Status, Retried int }
				if json.Unmarshal([]byte(got.body), &report) == nil {
					told = append(told, fmt.Sprint(got.URL.Path, report))
				}
			}
			assert.ElementsMatch(t, []string{
				"/told{500 0}", "/told{500 1}", "/dead{500 1}", "/told{500 0}", "/told{500 1}", "/dead{500 1}", "/told{200 0}",
			}, told)
		})
	}
}

func TestAQueueWaitsForCallbacks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newVirtualRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, n int) {
			if n == 2 || n == 4 || n == 5 || n == 6 {
				w.WriteHeader(500)
			}
		})
		r.publish(relay.Message{URL: r.url + "/a", Queue: "q", Callback: r.url + "/told"})
		dead := r.publish(relay.Message{URL: r.url + "/b", Queue: "q", Retries: new(1), FailureCallback: r.url + "/dead"}).MessageID
		r.publish(relay.Message{URL: r.url + "/c", Queue: "q"})
		time.Sleep(time.Hour)
		assert.Equal(t, []string{"/a", "/told", "/told", "/b", "/b", "/dead", "/dead", "/c"}, r.paths())
		assert.ErrorContains(t, r.record(dead).Err, "500")
	})
}

func TestATimedOutAttemptCallsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := newVirtualRig(t, relay.Config{Timeout: time.Minute}, func(_ http.ResponseWriter, req *http.Request, _ int) {
			if req.URL.Path != "/told" {
				<-req.Context().Done()
			}
		}), time.Now()
		for _, timeout := range []time.Duration{time.Second, time.Hour} {
			r.publish(relay.Message{Timeout: timeout, Retries: new(0), Callback: r.url + "/told"})
		}
		time.Sleep(2 * time.Minute)
		assert.Equal(t, []time.Duration{0, 0, time.Second, time.Minute}, r.times(start))
	})
}

func TestACallbackTakenOffTheListIsADeadLetter(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	r.publish(relay.Message{URL: r.url + "/m", Callback: r.url + "/told"})
	r.with(relay.Config{Allow: []string{r.url + "/m"}, Backoff: backoff.Constant(0)}).drain()
	assert.Equal(t, []string{"/m"}, r.paths())
	var dead []string
	for rec, err := range r.DeadLetters(t.Context()) {
		require.NoError(t, err)
		dead = append(dead, rec.Message.URL)
	}
	assert.Equal(t, []string{r.url + "/told"}, dead)
}
