package admin_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRunThatMissesAnUndoCanGoOnWithoutIt(t *testing.T) {
	f := newFixture(t)
	for _, id := range []string{"page", "api"} {
		f.start(id, job{Do: "owe"})
	}
	assert.Contains(t, readable(f.page("/run?id=page&status=owed,stopped")), "undo refund")
	assert.Contains(t, f.page(runPath("api")+"/steps/2"), `"owed"`)
	assert.NotContains(t, f.page("/run?id=page"), "skip_missing_undos")
	f.mended.Store(true)
	for _, id := range []string{"page", "api"} {
		require.NoError(t, f.engine.Cancel(t.Context(), id, "test"))
		require.Equal(t, "blocked", f.outcome(id))
	}

	assert.Contains(t, readable(f.page("/run?id=page")), "Go on without them")
	assert.Equal(t, http.StatusSeeOther, f.submit("/retry", "id", "page", "skip_missing_undos", "true").Code)
	assert.Equal(t, "compensated", f.outcome("page"))
	f.expect(http.StatusNoContent, "POST", runPath("api")+"/retry", `{"skip_missing_undos":true}`)
	assert.Equal(t, "compensated", f.outcome("api"))
}

func TestRewindOverAnAtMostOnceStepNeedsForce(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "once"})
	assert.Contains(t, f.expect(http.StatusBadRequest, "POST", runPath("r")+"/rewind", `{"step":""}`), "wire")
	assert.Equal(t, http.StatusBadRequest, f.submit("/rewind", "id", "r", "step", "").Code)
	f.expect(http.StatusNoContent, "POST", runPath("r")+"/rewind", `{"step":"","force":true}`)
	f.drain()
	assert.Equal(t, http.StatusSeeOther, f.submit("/rewind", "id", "r", "step", "", "force", "true").Code)
	f.drain()
	assert.EqualValues(t, 3, f.prepared.Load())
}

func TestStaleStepIsShown(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "report"})
	assert.NotContains(t, f.page("/run?id=r"), "out of date")
	f.mended.Store(true)
	require.NoError(t, f.engine.Retry(t.Context(), "r"))
	f.drain()
	assert.Contains(t, readable(f.page("/run?id=r")), "were replayed as they were: summary")
	assert.Equal(t, []string{"summary"}, decode[struct{ Stale []string }](t, f.page(runPath("r"))).Stale)
}
