package browsertest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
)

func TestOddIDsWorkAndStayText(t *testing.T) {
	s, b := newSite(t), newTab(t)
	const markup = `</pre></title>"'><blink>x</blink>`
	odd := durable.NewWorkflow(markup, func(ctx context.Context, id []byte) (int, error) {
		return durable.Step(ctx, markup, func(ctx context.Context) (int, error) {
			durable.Log(ctx).Info(markup)
			return 0, durable.Permanent(errors.New(markup))
		}, durable.StepID(string(id)))
	})
	inert := func() {
		t.Helper()
		assert.Zero(t, eval[int](b, `document.querySelectorAll("blink").length`))
		assert.Contains(t, b.text("main"), markup)
	}
	for id, shown := range map[string]string{
		markup: markup, "a//../b?c#d%2F": "a//../b?c#d%2F", "..": "bytes:..", "caf\xe9\n\x00": "bytes:caf%E9%0A%00",
	} {
		_, err := odd.Run(t.Context(), s.engine, []byte(id), durable.RunID(id))
		require.Error(t, err)
		b.open(s.url + "failed")
		inert()
		require.Equal(t, 200, b.load(chromedp.Click(chromedp.CSS("tbody tr:first-child a.name"))))
		assert.Equal(t, shown, b.text("h1"))
		inert()
		api := eval[string](b, `document.querySelector("a[href^=api]").href`)
		resp, err := http.Get(api)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		assert.Equal(t, 200, resp.StatusCode, api)

		require.Equal(t, 200, b.load(chromedp.Click(chromedp.CSS("#failure h2 a"))))
		inert()
		b.do(click(anywhere, "Rewind to this step…"))
		b.follow(dialog("rewind"), "Rewind")
		assert.Equal(t, durable.StatusPending, s.run(t, id).Status)
	}
}

func TestSigningIn(t *testing.T) {
	const token = "a long+secret/&="
	s, b := newSite(t, admin.Token(token)), newTab(t)
	page := s.url + "run?id=payout-883"
	require.Equal(t, 401, b.load(chromedp.Navigate(page)))
	require.Equal(t, 401, b.load(typeIn("[name=token]", "a guess"+kb.Enter)))
	assert.Contains(t, b.text("[role=alert]"), "not the token")
	b.save(*pictures, "sign-in")
	require.Equal(t, 200, b.load(typeIn("[name=token]", token+kb.Enter)))
	assert.Equal(t, page, eval[string](b, `location.href`))
	assert.Empty(t, eval[string](b, `document.cookie`))
	b.follow(leads, "It did not: run it again")

	require.Equal(t, 401, b.load(click(anywhere, "Sign out")))
	require.Equal(t, 401, b.load(chromedp.Navigate(s.url+"queues")))

	b.do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf(`location.href = %q`, s.url+"failed#token="+url.QueryEscape(token))),
		chromedp.WaitVisible(chromedp.CSS("table")))
	assert.Equal(t, s.url+"failed", eval[string](b, `location.href`))
}

func TestAFormOfAnotherOriginChangesNothing(t *testing.T) {
	s, b := newSite(t), newTab(t)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<html><form method="post" action="%sdelete"><button name="id" value="payout-883">Go</button></form>`, s.url)
	}))
	defer other.Close()
	b.open(other.URL)
	assert.Equal(t, 403, b.load(click(anywhere, "Go")))
	assert.Equal(t, durable.StatusFailed, s.run(t, "payout-883").Status)
}
