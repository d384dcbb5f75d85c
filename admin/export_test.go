package admin_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/admin"
)

func TestAnExportIsADownload(t *testing.T) {
	f := newFixture(t, admin.ReadOnly())
	const id = `../Zoë "7"`
	f.start(id, job{Do: "fail", Text: "=1+1"})

	w := f.send("GET", runPath(id)+"/export?format=csv", "")
	assert.Equal(t, "\uFEFFstep,key,output\r\nprepare,,'=1+1\r\n", w.Body.String())
	assert.Equal(t, "attachment; filename*=utf-8''Zo%C3%AB-7-results.csv", w.Header().Get("Content-Disposition"))
	w = f.send("GET", runPath(id)+"/export?failed=true", "")
	assert.Equal(t, `{"step":"post","attempts":1,"error":"the ledger is down"}`+"\n", w.Body.String())
	assert.Equal(t, "application/x-ndjson", w.Header().Get("Content-Type"))

	for query, status := range map[string]int{"format=xlsx": 400, "fialed=true": 400, "failed=maybe": 400, "loop=none": 404} {
		w = f.send("GET", runPath(id)+"/export?"+query, "")
		assert.Equal(t, status, w.Code, query)
		assert.Empty(t, w.Header().Get("Content-Disposition"), query)
	}
}

// afterWrite calls a function once the answer has begun.
type afterWrite struct {
	http.ResponseWriter
	then func()
}

func (w afterWrite) Write(data []byte) (int, error) {
	defer w.then()
	return w.ResponseWriter.Write(data)
}

func TestAnExportThatFailsMidwayDoesNotPassForWhole(t *testing.T) {
	f := newFixture(t)
	f.start("big", job{Steps: 10, Text: strings.Repeat("x", 50_000)})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.handler.ServeHTTP(afterWrite{w, func() { _ = f.engine.Close() }}, r)
	}))
	defer server.Close()
	resp, err := server.Client().Get(server.URL + runPath("big") + "/export")
	require.NoError(t, err)
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}
