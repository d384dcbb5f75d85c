//go:build unix

package cli_test

import (
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/addon/view"
)

func (p *process) signal(s os.Signal) *process {
	require.NoError(p.t, p.Process.Signal(s))
	return p
}

func TestASignalPrintsTheCommandThatResumes(t *testing.T) {
	for signal, code := range map[os.Signal]int{os.Interrupt: 130, syscall.SIGTERM: 143} {
		t.Run(signal.String(), func(t *testing.T) {
			f := newFolder(t)
			f.write("hold", "")
			f.stdin, f.env = strings.NewReader(site("docs")), []string{"DURABLE_DB=my jobs.db"}
			run := f.start("shop run crawl --input -", "--id=-it's $HOME")
			run.await("holding")
			stopped := run.signal(signal).ends(code)
			assert.Empty(t, stopped.out)

			f.remove("hold")
			f.stdin, f.env = nil, nil
			assert.Equal(t, "15\n", f.ok("sh -c", f.suggested(stopped.err, "resume")))
			assert.Equal(t, "1 2 3 4 5", f.effects())
		})
	}
}

func TestASecondSignalEndsAStubbornStep(t *testing.T) {
	f := newFolder(t)
	f.write("hold", "")
	run := f.start("shop run crawl --input", `{"name":"docs","pages":5,"stubborn":true}`)
	run.await("holding")
	run.signal(syscall.SIGTERM).await("Ctrl-C again")
	stopped := run.signal(syscall.SIGTERM).ends(-1)
	assert.Equal(t, "interrupted", f.status("crawl-docs"))

	f.remove("hold")
	assert.Equal(t, "15\n", f.ok(f.suggested(stopped.err, "resume")))
	assert.Equal(t, "1 2 3 4 5", f.effects())
}

func TestASecondRunWaitsAndTakesOverAfterAKill(t *testing.T) {
	f := newFolder(t)
	f.write("hold", "")
	first := f.start("shop run crawl --input", site("docs"))
	first.await("holding")
	second := f.start("shop run crawl --input", site("docs"))
	second.await("another process is executing it")
	first.signal(os.Kill).ends(-1)
	f.remove("hold")
	assert.Equal(t, "15\n", second.ends(0).out)
	assert.Equal(t, "1 2 3 4 5", f.effects())
}

func TestAStoppedWorkerLeavesItsRuns(t *testing.T) {
	f := newFolder(t)
	f.write("hold", "")
	f.ok("shop start crawl --input", site("docs"))
	worker := f.start("shop serve --grace 0")
	worker.await("holding")
	worker.signal(syscall.SIGTERM).ends(0)
	assert.Equal(t, "interrupted", f.status("crawl-docs"))

	worker = f.start("shop serve --drain --grace 0 --token s3cret")
	worker.await("holding")
	stopped := worker.signal(os.Interrupt).ends(130)
	assert.NotContains(t, stopped.err, "s3cret")
	f.remove("hold")
	f.ok(f.suggested(stopped.err, "serve"))
	assert.Equal(t, "1 2 3 4 5", f.effects())
}

func TestScheduleResumesAFailedRun(t *testing.T) {
	f := newFolder(t)
	f.write("broken", "")
	worker := f.start("shop schedule crawl --resume --name often --time-zone Asia/Tokyo --cron", "@every 1s", "--input", site("docs"))
	worker.await("a run did not complete")
	f.remove("broken")
	worker.await("a run completed")
	worker.signal(os.Interrupt).ends(0)

	assert.True(t, strings.HasPrefix(f.effects(), "1 2 3 4 5"), f.effects())
	schedules := decode[[]view.Schedule](f, f.ok("durable schedules --json"))
	require.Len(t, schedules, 1, "the program's own schedule is not fired")
	assert.Equal(t, []string{"often", "Asia/Tokyo"}, []string{schedules[0].Name, schedules[0].TimeZone})
}

func TestScheduleOverlap(t *testing.T) {
	for overlap, reached := range map[string]func(s view.Schedule, runs int) bool{
		"skip":     func(s view.Schedule, runs int) bool { return runs == 1 && s.Skipped > 0 && s.Queued == 0 },
		"queue":    func(s view.Schedule, runs int) bool { return runs == 1 && s.Queued == 1 },
		"parallel": func(_ view.Schedule, runs int) bool { return runs > 1 },
	} {
		t.Run(overlap, func(t *testing.T) {
			f := newFolder(t)
			worker := f.start("shop schedule order --overlap", overlap, "--cron", "@every 1s")
			worker.await("Scheduling order")
			for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
				s := decode[[]view.Schedule](f, f.ok("durable schedules --json"))
				if len(s) == 1 && reached(s[0], len(f.ids("durable runs"))) {
					break
				}
				require.True(t, time.Now().Before(deadline), "%+v", s)
			}
			worker.signal(os.Interrupt).ends(0)
		})
	}
}

func TestDashboard(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	request := func(method, url, token string) (int, string) {
		req, err := http.NewRequestWithContext(t.Context(), method, url, nil)
		require.NoError(t, err)
		if token != "" {
			req.Header.Set("Authorization", "Bearer "+token)
		}
		resp, err := client.Do(req)
		require.NoError(t, err)
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		return resp.StatusCode, string(body)
	}
	serve := func(words string) (*process, string) {
		p := f.start(words + " --json")
		p.await("}\n")
		return p, decode[struct{ URL string }](f, p.out.String()).URL
	}

	ui, url := serve("durable ui --addr localhost:0 --read-only")
	status, page := request(http.MethodGet, url, "")
	assert.Equal(t, http.StatusOK, status)
	assert.Contains(t, page, "crawl-docs")
	status, _ = request(http.MethodPost, url+"api/v1/runs/crawl-docs/retry", "")
	assert.Equal(t, http.StatusForbidden, status)
	assert.Contains(t, f.exits(5, "durable ui --addr", strings.Trim(url, "htp:/")).err, "choose another address")
	ui.signal(os.Interrupt).ends(0)

	const token = "a-long-enough-secret-token"
	f.remove("broken")
	f.env = []string{"DURABLE_TOKEN=" + token}
	worker, url := serve("shop serve --ui 127.0.0.1:0")
	status, _ = request(http.MethodPost, url+"api/v1/runs/crawl-docs/retry", "")
	assert.Equal(t, http.StatusUnauthorized, status)
	status, body := request(http.MethodPost, url+"api/v1/runs/crawl-docs/retry", token)
	require.Less(t, status, 300, body)
	worker.await("a run completed")
	printed := worker.signal(os.Interrupt).ends(0)
	assert.NotContains(t, printed.out+printed.err, token)
}
