package notify_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/notify"
)

func units(s string) int { return len(utf16.Encode([]rune(s))) }

func TestWebhookBody(t *testing.T) {
	s := serve(t, nil)
	fail(t, notify.Webhook(s.URL+"/hook?k=v", patient, nil, notify.Header("Authorization", "Bearer abc")), "a/b", "disk full")

	r := s.only(t)
	assert.Equal(t, "POST /hook?k=v", r.Line)
	assert.Equal(t, "application/json", r.Header.Get("Content-Type"))
	assert.Equal(t, "Bearer abc", r.Header.Get("Authorization"))
	assert.Subset(t, r.Body, map[string]any{"kind": "run_failed", "run_id": "a/b", "workflow": "report", "status": "failed"})
	assert.Contains(t, r.Body["error"], "disk full")
	assert.Regexp(t, `^report: run "a/b": failed.*\n.*disk full$`, r.Body["text"])
	_, err := time.Parse(time.RFC3339, r.Body["time"].(string))
	assert.NoError(t, err)
}

func TestFilter(t *testing.T) {
	steps := notify.OnSteps(durable.StepStatusRetrying, durable.StepStatusFailed, durable.StepStatusCompleted)
	for name, c := range map[string]struct {
		option notify.MessageOption
		want   []any
	}{
		"default":   {nil, []any{"run_failed"}},
		"completed": {notify.On(durable.StatusCompleted), []any{"run_completed"}},
		"all":       {notify.On(durable.Statuses()...), []any{"run_started", "run_completed", "run_started", "run_failed", "run_retried"}},
		"none":      {notify.On(), nil},
		"steps":     {steps, []any{"step_completed", "step_retrying", "step_failed", "run_failed"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, nil)
			e := open(t, notify.Webhook(s.URL, patient, c.option))
			for range 2 { // The second only returns the record.
				_, err := flaky.Run(t.Context(), e, 0)
				require.NoError(t, err)
			}
			_, err := flaky.Run(t.Context(), e, 9, durable.RunID("bad"))
			require.Error(t, err)
			require.NoError(t, e.Retry(t.Context(), "bad"))
			require.NoError(t, e.Close())
			assert.Equal(t, c.want, s.field("kind"))
		})
	}
}

func TestTelegramKeepsTextAsText(t *testing.T) {
	s := serve(t, nil)
	failure := "@admin <b>*x*</b> \x00\xff " + strings.Repeat("😀", 5000)
	fail(t, notify.Telegram(botToken+"\n", "-100", notify.TelegramServer(s.URL+"/"), patient), strings.Repeat("i", 4096), failure)

	r := s.only(t)
	text := r.Body["text"].(string)
	assert.Equal(t, "POST /bot"+botToken+"/sendMessage", r.Line)
	assert.Equal(t, "-100", r.Body["chat_id"])
	assert.NotContains(t, r.Body, "parse_mode")
	assert.Contains(t, text, "@admin <b>*x*</b> \ufffd\ufffd 😀")
	assert.True(t, strings.HasSuffix(text, "😀…"))
	assert.Contains(t, []int{4095, 4096}, units(text))
	assert.Equal(t, []any{map[string]any{"type": "pre", "offset": 0.0, "length": float64(units(text))}}, r.Body["entities"])
}

func TestTelegramWaitsAsAsked(t *testing.T) {
	times := make(chan time.Time, 2)
	s := serve(t, func(n int, w http.ResponseWriter, _ *http.Request) {
		if times <- time.Now(); n == 1 {
			w.WriteHeader(http.StatusTooManyRequests)
			fmt.Fprint(w, `{"ok":false,"error_code":429,"description":"Too Many Requests","parameters":{"retry_after":1}}`)
		}
	})
	fail(t, notify.Telegram(botToken, "1", notify.TelegramServer(s.URL), patient), "r", "x")

	require.Len(t, times, 2)
	first := <-times
	assert.GreaterOrEqual(t, (<-times).Sub(first), time.Second)
}

func TestSlackKeepsTextAsText(t *testing.T) {
	s := serve(t, nil)
	fail(t, notify.Slack(s.URL, patient), "<@U1>", "<!channel> "+strings.Repeat("&", 3000))

	r := s.only(t)
	text := r.Body["text"].(string)
	assert.Contains(t, text, "&lt;!channel&gt;")
	assert.False(t, strings.ContainsAny(text, "<>"))
	assert.True(t, strings.HasSuffix(text, "&amp;…"))
	assert.LessOrEqual(t, units(text), 4000)
	assert.Equal(t, false, r.Body["mrkdwn"])
}

func TestDiscordKeepsTextAsText(t *testing.T) {
	s := serve(t, nil)
	fail(t, notify.Discord(s.URL, patient), "```", "@everyone "+strings.Repeat("`", 3000))

	r := s.only(t)
	text := r.Body["content"].(string)
	assert.Regexp(t, "(?s)^```\n.*@everyone.*…\n```$", text)
	assert.Equal(t, 2, strings.Count(text, "``"))
	assert.Contains(t, []int{1999, 2000}, units(text))
	assert.Equal(t, map[string]any{"parse": []any{}}, r.Body["allowed_mentions"])
}

func TestLogsKeepSecrets(t *testing.T) {
	echo := serve(t, func(_ int, w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		_, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		fmt.Fprintln(w, "refused:", r.Host, r.RequestURI, r.URL.Query().Get("key"), token, r.Header.Get("X-User-Token"))
	})
	hangUp := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	t.Cleanup(hangUp.Close)

	// The cases only wait out retries, so they need not take turns as t.Parallel would have them.
	var cases sync.WaitGroup
	defer cases.Wait()
	for kind, address := range map[string]string{"refused": echo.URL, "EOF": hangUp.URL} {
		for name, notifier := range map[string]func(...notify.Option) durable.Option{
			"telegram": func(o ...notify.Option) durable.Option {
				return notify.Telegram(botToken, "1", notify.TelegramServer(address), o[0], o[1])
			},
			"webhook": func(o ...notify.Option) durable.Option {
				return notify.Webhook(address+"/T0/SECRET-path?key=SECRET%2Bkey", notify.Header("Authorization", "Bearer SECRET-header"), o[0], o[1])
			},
			"managed": func(o ...notify.Option) durable.Option {
				return notify.ManagedRunner(environment(address, "SERVER_USER_TOKEN", "SECRET", "WORKFLOW_ID", "r"), o...)
			},
		} {
			check := func(t *testing.T) {
				log, logger := logged()
				fail(t, notifier(logger, patient), "r", "x")
				assert.Contains(t, log.String(), "not delivered")
				assert.Contains(t, log.String(), kind)
				assert.NotContains(t, log.String(), "SECRET")
				assert.NotContains(t, log.String(), strings.TrimPrefix(address, "http://"))
			}
			cases.Go(func() { t.Run(name+"/"+kind, check) })
		}
	}
}

func TestRedirectIsNotFollowed(t *testing.T) {
	other := serve(t, nil)
	s := serve(t, func(_ int, w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
	})
	log, logger := logged()
	fail(t, notify.Webhook(s.URL, logger, patient), "r", "x")
	assert.Empty(t, other.requests())
	assert.Contains(t, log.String(), "307")
}

func TestBadSettingsFailOpenUnlessTheyComeFromTheEnvironment(t *testing.T) {
	s := serve(t, nil)
	log, logger := logged()
	for want, notifier := range map[string]func() durable.Option{
		"address is empty":   func() durable.Option { return notify.Slack("", logger) },
		"not a URL":          func() durable.Option { return notify.Discord("SECRET/hook", logger) },
		"token is empty or":  func() durable.Option { return notify.Telegram("SECRET", "1", notify.TelegramServer(s.URL), logger) },
		"chat is empty":      func() durable.Option { return notify.Telegram(botToken, "", notify.TelegramServer(s.URL), logger) },
		"in On is not":       func() durable.Option { return notify.Webhook(s.URL, notify.On("Failed"), logger) },
		"in OnSteps is not":  func() durable.Option { return notify.Webhook(s.URL, notify.OnSteps(durable.StepStatusAsking), logger) },
		"SERVER_BASE_URL: t": func() durable.Option { return notify.ManagedRunner(environment("://SECRET"), logger) },
		"control character": func() durable.Option {
			return notify.ManagedRunner(environment(s.URL, "SERVER_USER_TOKEN", "SECRET\nx"), logger)
		},
	} {
		log.Reset()
		e, err := durable.Open(":memory:", notifier())
		if want == "SERVER_BASE_URL: t" || want == "control character" {
			require.NoError(t, err)
			require.NoError(t, e.Close())
		} else {
			require.ErrorIs(t, err, durable.ErrInvalid, want)
			fmt.Fprint(log, err)
		}
		assert.Contains(t, log.String(), want)
		assert.NotContains(t, log.String(), "SECRET")
	}
}

func TestSilentServiceHoldsUpNeitherRunsNorClose(t *testing.T) {
	s := serve(t, func(_ int, _ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	e := open(t, notify.Webhook(s.URL, notify.Logger(nil), notify.On(durable.StatusCompleted), notify.FlushTimeout(50*time.Millisecond)))
	for i := range 20 {
		_, err := report.Run(t.Context(), e, nil, durable.RunID(fmt.Sprint(i)))
		require.NoError(t, err)
	}
	require.NoError(t, e.Close())
	assert.NotContains(t, s.field("run_id"), "19")
}

func TestOneOptionServesSeveralEngines(t *testing.T) {
	s := serve(t, nil)
	notifier := notify.Webhook(s.URL, patient)
	fail(t, notifier, "first", "x")
	fail(t, notifier, "second", "x")
	assert.Equal(t, []any{"first", "second"}, s.field("run_id"))
}
