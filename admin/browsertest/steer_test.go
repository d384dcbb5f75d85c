package browsertest

import (
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

const (
	anywhere = ""
	leads    = `//*[@id="leads"]`
)

func dialog(id string) string { return `//form[@id="` + id + `"]` }

func row(key string) string { return `//tr[@data-key="` + key + `"]` }

func TestLastNightsFailureIsFixedInThreeClicks(t *testing.T) {
	s, b := newSite(t), newTab(t)
	b.open(s.url)
	b.follow(`//header`, "Failed")
	assert.Contains(t, b.text(`tr[data-key="`+s.failed+`"]`), "503 Service Unavailable")
	b.follow(anywhere, s.failed)
	assert.Contains(t, b.text("#failure h2"), "Step post-to-ledger failed after 4 attempts")
	assert.Contains(t, b.text("#failure .logs"), "ledger refused the batch")
	assert.Less(t, eval[float64](b, `document.querySelector("#failure button").getBoundingClientRect().bottom`), 600.0, "no scrolling is needed")

	b.follow(leads, "Retry")
	assert.Contains(t, b.text(".notice"), "set to go on")
	assert.Equal(t, s.url+"run?id="+s.failed, eval[string](b, `location.href`))
	s.drain(t)
	b.await(`document.querySelector("#run-status").textContent === "Completed"`)
	assert.Contains(t, b.text(`[data-key=output]`), `"invoices": 4812`)
}

func TestEveryActionWorksWithoutScripts(t *testing.T) {
	s, b := newSite(t), newTab(t)
	b.withoutScripts()
	outcome := func(id string) string {
		s.drain(t)
		run := s.run(t, id)
		return string(run.Status) + " " + string(run.Output)
	}

	b.open(s.url + "run?id=payout-883")
	assert.True(t, eval[bool](b, `document.getElementById("live").hidden`), "no script has run")
	b.do(typeIn("[name=output]", "tr_77"))
	require.Equal(t, 400, b.load(click(leads, "It did: go on with this result")))
	assert.Equal(t, "tr_77", eval[string](b, `document.querySelector("textarea").value`))
	b.do(typeIn("textarea", kb.End+`"`+kb.Home+`"`))
	b.follow(anywhere, "Try again")
	assert.Equal(t, `completed "tr_77"`, outcome("payout-883"))

	b.open(s.url + "approvals")
	b.follow(`//section[contains(., "refund-1047")]`, "Approve")
	s.drain(t)
	b.open(s.url + "run?id=refund-1047")
	b.do(typeIn("[name=answer]", "Sorry & thanks"))
	b.follow(leads, "Answer")
	s.drain(t)
	assert.JSONEq(t, `"Sorry & thanks"`, string(s.run(t, "refund-1047").Output))

	b.open(s.url + "run?id=shipment-1098")
	b.do(typeIn("#leads [name=payload]", `{"carrier": "DHL"}`))
	b.follow(leads, "Send it")
	assert.Equal(t, `completed "DHL"`, outcome("shipment-1098"))

	b.open(s.url + "run?id=refund-1052")
	b.do(click(anywhere, "Cancel…"), typeIn("[name=reason]", "a duplicate"))
	b.save(*pictures, "dialog")
	b.follow(dialog("cancel"), "Cancel the run")
	assert.Equal(t, "cancelled ", outcome("refund-1052"))
	assert.Equal(t, "a duplicate", s.run(t, "refund-1052").CancelReason)

	b.open(s.url + "run?id=order-1098")
	b.follow(anywhere, "charge-card")
	b.do(click(anywhere, "Rewind to this step…"))
	b.follow(dialog("rewind"), "Rewind")
	assert.Contains(t, b.text("#steps"), "reserve-stock")
	assert.NotContains(t, b.text("#steps"), "charge-card")
	b.do(click(anywhere, "Rewind…"))
	b.follow(dialog("rewind"), "Rewind to the start")
	assert.Contains(t, b.text("#steps"), "No steps are recorded")
	b.do(click(anywhere, "Delete…"))
	b.follow(dialog("delete"), "Delete the run")
	_, err := s.engine.Get(t.Context(), "order-1098")
	assert.ErrorIs(t, err, durable.ErrNotFound)

	b.follow(anywhere, "Start a run")
	b.do(typeIn("select", "checkout"), typeIn("textarea", `{"number": 7}`))
	b.follow(anywhere, "Start")
	assert.Equal(t, `completed "ch_7"`, outcome("order-7"))

	b.open(s.url + "run?id=uploads/2291/photos")
	b.follow(leads, "Retry the failed items")
	s.drain(t)
	assert.Zero(t, s.run(t, "uploads/2291/photos").FailedItems)

	b.open(s.url + "run?id=exchange-72")
	b.follow(leads, "Retry the undo")
	assert.Equal(t, "compensated ", outcome("exchange-72"))

	b.open(s.url + "queues")
	b.follow(row("emails"), "Resume")
	b.follow(row("payments"), "Pause")
	queues, err := s.engine.Queues(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []bool{false, true}, []bool{queues[0].Paused, queues[1].Paused})

	b.open(s.url + "schedules")
	b.do(click(row("hourly-digest"), "Forget…"))
	b.follow(row("hourly-digest"), "Forget it")
	assert.NotContains(t, b.text("table"), "hourly-digest")
}

func TestRetryingAllLeavesUnknownOutcomesUntilTheyAreDecided(t *testing.T) {
	s, b := newSite(t), newTab(t)
	retryAll := func(workflow string, first ...chromedp.Action[chromedp.Void]) {
		b.open(s.url + "failed")
		b.follow(`//nav[@class="tabs"]`, workflow)
		b.do(click(anywhere, "Retry all…"))
		b.do(first...)
		b.follow(dialog("retry-all"), "Retry all")
		assert.Equal(t, "Retried 1 run.", b.text(".notice"))
		s.drain(t)
	}
	retryAll("payout")
	assert.Equal(t, durable.StatusFailed, s.run(t, "payout-883").Status)
	retryAll("payout", chromedp.Click(chromedp.CSS("[name=unknown]")))
	assert.JSONEq(t, `"sent again"`, string(s.run(t, "payout-883").Output))
	assert.Equal(t, durable.StatusFailed, s.run(t, s.failed).Status, "other workflows are left")
}

func TestTheClickThatClosesADialogPressesNothing(t *testing.T) {
	s, b := newSite(t), newTab(t)
	b.open(s.url + "run?id=refund-1047")
	b.do(chromedp.Evaluate[chromedp.Void](`window.submitted = false; addEventListener("submit", e => { submitted = true; e.preventDefault() })`))
	b.do(click(anywhere, "Cancel…"), click(leads, "Approve"))
	assert.False(t, eval[bool](b, `submitted`))
	assert.True(t, eval[bool](b, `document.querySelector(":popover-open") === null`))
	b.do(click(leads, "Approve"))
	assert.True(t, eval[bool](b, `submitted`))
}

func TestTheKeyboardIsEnough(t *testing.T) {
	s, b := newSite(t), newTab(t)
	press := chromedp.KeyEvent
	focused := func() string { return eval[string](b, `document.activeElement.innerText`) }
	tabTo := func(text string) {
		t.Helper()
		for presses := 0; focused() != text; presses++ {
			require.Less(t, presses, 40, "Tab never reaches %q", text)
			b.do(press(kb.Tab))
		}
		assert.Equal(t, "solid", eval[string](b, `getComputedStyle(document.activeElement).outlineStyle`), "the focus shows")
	}
	b.open(s.url)
	b.do(press(kb.Tab))
	assert.Equal(t, "Skip to content", focused())
	// KeyEvent types its character even if the page prevents that; a keyboard does not.
	_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: "/", Text: "/"})
	require.NoError(t, err)
	b.load(press("payout" + kb.Enter))
	tabTo("payout-883")
	b.load(press(kb.Enter))

	const open = `document.querySelector(":popover-open") !== null`
	tabTo("Delete…")
	b.do(press(kb.Enter), press(kb.Tab))
	assert.True(t, eval[bool](b, open))
	assert.Equal(t, "Close", focused(), "the safe choice comes first")
	b.do(press(kb.Escape))
	assert.False(t, eval[bool](b, open))
	assert.Equal(t, "Delete…", focused())

	tabTo("It did not: run it again")
	b.load(press(kb.Enter))
	s.drain(t)
	assert.JSONEq(t, `"sent again"`, string(s.run(t, "payout-883").Output))
}
