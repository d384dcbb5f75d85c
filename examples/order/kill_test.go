package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
)

const shopVariable = "ORDER_TEST_SHOP"

func TestMain(m *testing.M) {
	if os.Getenv(shopVariable) == "" {
		goleak.VerifyTestMain(m)
	} else if err := killableShop(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

// killableShop is the shop in a process of its own. It prints its address, and at
// the given point asks to be killed and stands still.
func killableShop(path, provider, killAt string) error {
	reach := func(point string) {
		if point == killAt {
			fmt.Println("kill me")
			time.Sleep(time.Hour)
		}
	}
	engine, err := durable.Open(path, durable.Observe(func(e durable.Event) { reach(strings.TrimSpace(string(e.Kind) + " " + e.Task)) }))
	if err != nil {
		return err
	}
	defer engine.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println("http://" + listener.Addr().String())
	webhook, err := newWebhook(engine, demoSecret)
	if err != nil {
		return err
	}
	return buy(engine, listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reach("webhook received")
		answer := httptest.NewRecorder()
		webhook.ServeHTTP(answer, r)
		reach("webhook stored")
		w.WriteHeader(answer.Code)
	}), provider, Order{ID: "42", Cents: 12_00})
}

// world is a provider, a database, and one shop process after another.
type world struct {
	*provider
	t         *testing.T
	path, url string

	state    sync.Mutex
	process  *os.Process
	killAt   string
	webhook  string
	requests []string
	killed   bool
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, path: filepath.Join(t.TempDir(), "orders.db")}
	w.provider = newProvider(t, func() string {
		w.state.Lock()
		defer w.state.Unlock()
		return w.webhook
	})
	w.url = listen(t, func(rw http.ResponseWriter, r *http.Request) {
		w.ServeHTTP(rw, r) // Its short answer is not sent until this function returns.
		w.state.Lock()
		defer w.state.Unlock()
		if w.requests = append(w.requests, r.URL.Path); w.killAt == "unanswered "+r.URL.Path {
			w.kill()
			<-r.Context().Done()
		}
	})
	return w
}

// kill is SIGKILL, or its like on Windows. The port may then pass to another test.
func (w *world) kill() {
	w.killed, w.webhook = true, ""
	assert.NoError(w.t, w.process.Kill())
}

// shop runs a shop until it is killed at a point or, with none, until it ends.
func (w *world) shop(killAt string) (outcome string) {
	ctx, cancel := context.WithTimeout(w.t.Context(), 2*time.Minute)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, os.Args[0], w.path, w.url, killAt)
	cmd.Env, cmd.Stderr = append(os.Environ(), shopVariable+"=1", "GORACE=atexit_sleep_ms=0"), &stderr
	stdout, err := cmd.StdoutPipe()
	require.NoError(w.t, err)
	w.state.Lock()
	err = cmd.Start()
	w.process, w.killAt, w.killed = cmd.Process, killAt, false
	w.state.Unlock()
	require.NoError(w.t, err)

	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		w.state.Lock()
		switch line := lines.Text(); {
		case w.killed:
		case line == "kill me":
			w.kill()
		case strings.HasPrefix(line, "http://"):
			w.webhook = line
		default:
			outcome = line
		}
		w.state.Unlock()
	}
	err = cmd.Wait()
	w.state.Lock()
	defer w.state.Unlock()
	w.webhook = ""
	require.Equal(w.t, killAt != "", w.killed, "the shop did not reach %q: %s", killAt, &stderr)
	require.Equal(w.t, killAt != "", err != nil, "%v: %s", err, &stderr)
	return outcome
}

func TestAnOrderSurvivesAKillAtEveryPoint(t *testing.T) {
	// A request is repeated only if the kill came between it and its checkpoint.
	const once = "/charges /shipments"
	for kills, requests := range map[string]string{
		"run_started":                   once,
		"step_started charge":           once,
		"unanswered /charges":           "/charges /charges /shipments",
		"step_completed charge":         once,
		"step_started signal settled":   once,
		"webhook received":              "",
		"webhook stored":                "",
		"step_completed signal settled": once,
		"step_started ship":             once,
		"unanswered /shipments":         "/charges /shipments /shipments",
		"step_completed ship":           once,
		"run_completed":                 once,

		"unanswered /charges, step_completed charge, step_replayed charge, unanswered /shipments": "/charges /charges /shipments /shipments",
	} {
		t.Run(kills, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			for point := range strings.SplitSeq(kills, ", ") {
				w.shop(point)
			}
			assert.Equal(t, shipped, w.shop(""))
			assert.Equal(t, []string{"charge-1", "shipment-2"}, w.made())
			if requests != "" { // The run goes on beside a webhook, so that kill may find it anywhere.
				w.state.Lock()
				defer w.state.Unlock()
				assert.Equal(t, requests, strings.Join(w.requests, " "))
			}
		})
	}
}
