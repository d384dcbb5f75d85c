package browsertest

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestProgressAndStepsAreLive(t *testing.T) {
	s, b := newSite(t), newTab(t)
	s.importPhotos(t, "import", 2, 5)
	b.open(s.url + "run?id=import")
	b.await(`document.querySelector("#progress")?.textContent.includes("2 of 5")`)
	s.photos <- struct{}{}
	b.await(`document.querySelector("#progress").textContent.includes("3 of 5") && document.querySelectorAll("#steps tbody tr").length === 3`)

	require.NoError(t, s.engine.Cancel(t.Context(), "import", "enough"))
	b.await(`document.title.includes("Cancelled") && !document.querySelector("#cancel") && !!document.querySelector("#delete")`)
}

func TestAnUpdateKeepsWhatIsBeingTypedWithItsOwnRun(t *testing.T) {
	s, b := newSite(t), newTab(t)
	for _, id := range []string{"refund-1047", "refund-1052"} {
		require.NoError(t, s.engine.Answer(t.Context(), id, "manager", "approve"))
	}
	s.drain(t)
	b.open(s.url + "approvals")
	b.do(typeIn(`[data-key^="refund-1052"] [name=answer]`, "half a th"))

	require.NoError(t, s.engine.Answer(t.Context(), "refund-1047", "note", "someone else was first"))
	b.await(`document.querySelectorAll("#content form").length === 1`)
	assert.Equal(t, []string{"half a th", "refund-1052"}, eval[[]string](b, `[document.activeElement.value, document.activeElement.form.elements.id.value]`))
	assert.Equal(t, "1", b.text("#sections .count.wait"))
}

func TestThePageSaysWhenItIsNotLive(t *testing.T) {
	s, b := newSite(t), newTab(t)
	b.open(s.url + "run?id=statement-501")
	b.do(click(anywhere, "Live"))
	assert.Equal(t, "Paused", b.text("#live"))
	b.do(click(anywhere, "Paused"))

	require.NoError(t, s.engine.Delete(t.Context(), "statement-501"))
	b.await(`document.querySelector("#live").textContent === "Gone"`)
	_, err := s.statement.Start(t.Context(), s.engine, order{}, durable.RunID("statement-501"))
	require.NoError(t, err)
	b.await(`document.querySelector("#live").textContent === "Live"`)
	require.NoError(t, s.engine.Close())
	b.await(`document.querySelector("#live").textContent === "Offline"`)
}
