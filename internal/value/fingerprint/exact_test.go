package fingerprint

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func exact[T any](t testing.TB, v T) Sum {
	t.Helper()
	s, err := Exact(v)
	require.NoError(t, err)
	return s
}

func errOf(_ Sum, err error) error { return err }

type (
	box[T any] struct{ V T }
	feed       struct{ lines chan string }
)

func (feed) Read([]byte) (int, error) { return 0, io.EOF }

func file(t *testing.T, content string) *os.File {
	path := filepath.Join(t.TempDir(), "data")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	f, err := os.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func post(t *testing.T, body io.Reader) *http.Request {
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "/orders", body)
	require.NoError(t, err)
	return r
}

// Like those of TestGolden, these encodings are stored.
func TestExactGolden(t *testing.T) {
	type local struct{}
	digest := sha256.Sum256([]byte("a"))
	for encoding, got := range map[string]Sum{
		"@s\x03int+\x01":                                exact[any](t, 1),
		"@s\x05*pair{}":                                 exact[any](t, &pair{}),
		"@s\x17box[map[string][]*pair]{}":               exact[any](t, box[map[string][]*pair]{}),
		"@s\x0abox[local]{}":                            exact[any](t, box[local]{}),
		"{s\x01V0s\x00[\x00}":                           exact(t, box[[]int]{[]int{}}),
		"zs\x07fixed As\x191970-01-01T01:00:01+01:00":   exact(t, time.Unix(1, 0).In(time.FixedZone("A", 3600))),
		"r" + string(digest[:]):                         exact[io.Reader](t, file(t, "a")),
		"{s\x06Methods\x01Xr" + string(digest[:]) + "}": exact(t, http.Request{Method: "X", Body: io.NopCloser(nil), GetBody: post(t, strings.NewReader("a")).GetBody}),
	} {
		want := sha256.Sum256([]byte(encoding))
		assert.Equal(t, Sum(want[:16]), got, "%q", encoding)
	}
}

func TestExactIsOfWhereThatIsUnambiguous(t *testing.T) {
	type input struct {
		Text    string
		Times   []time.Time
		List    []int
		Map     m
		Any     any
		Raw     json.RawMessage
		Request *http.Request
		In      io.Reader
		Out     io.Writer
		File    *os.File
		Lines   *bufio.Scanner
		Job     *job
	}
	now := time.Now()
	for _, v := range []input{{}, {
		Text: "a", Times: []time.Time{now, now.UTC(), now.In(time.FixedZone("", 3600))}, List: []int{0}, Map: m{"a": []any{1.0, "x", true, nil}},
		Any: log.Default(), Raw: []byte("[1, 2]"), Request: post(t, http.NoBody), In: os.Stdin, Out: file(t, "a"), File: os.Stdout, Job: &job{id: 1},
	}} {
		assert.Equal(t, sum(t, v), exact(t, v))
	}
}

func TestExactTellsApartWhatOfMerges(t *testing.T) {
	type twin struct{ A, B int }
	adelaide, err := time.LoadLocation("Australia/Adelaide")
	require.NoError(t, err)
	at := time.Date(2026, 4, 4, 9, 0, 0, 0, adelaide)
	apart(t, any(pair{1, 2}), any(twin{1, 2}), any(&pair{1, 2}))
	apart(t, m{"n": 3}, m{"n": 3.0}, m{"n": uint(3)})
	apart(t, []int(nil), []int{})
	apart(t, box[[1][]byte]{}, box[[1][]byte]{[1][]byte{{}}})
	apart(t, box[m]{}, box[m]{m{}})
	apart(t, json.RawMessage(nil), json.RawMessage("null"))
	apart(t, at, at.In(time.FixedZone("", 37800)), at.In(time.FixedZone("ACDT", 37800)))
	apart(t, post(t, nil), post(t, strings.NewReader("a")), post(t, bytes.NewBufferString("b")))
	apart(t, httptest.NewRequest("POST", "/", strings.NewReader("a")), httptest.NewRequest("POST", "/", strings.NewReader("b")))
	apart(t, box[io.Reader]{file(t, "a")}, box[io.Reader]{file(t, "b")})
	apart(t, box[[]*os.File]{[]*os.File{file(t, "a")}}, box[[]*os.File]{[]*os.File{file(t, "a")}})
}

func apart[T any](t *testing.T, values ...T) {
	t.Helper()
	seen := map[Sum]bool{}
	for _, v := range values {
		assert.Equal(t, sum(t, values[0]), sum(t, v), "%#v", v)
		seen[exact(t, v)] = true
	}
	assert.Len(t, seen, len(values))
}

func TestExactConsumesNothing(t *testing.T) {
	f, request := file(t, "a"), post(t, strings.NewReader("a"))
	before := exact(t, []io.Reader{f})
	exact(t, request)
	for _, r := range []io.Reader{f, request.Body} {
		data, err := io.ReadAll(r)
		require.NoError(t, err)
		assert.Equal(t, "a", string(data))
	}
	assert.Equal(t, before, exact(t, []io.Reader{f}), "a replay has not read the file")

	large := func() Sum {
		require.NoError(t, os.Truncate(f.Name(), maxHashedFile+1))
		return exact[io.Reader](t, f)
	}
	before = large()
	require.NoError(t, os.WriteFile(f.Name(), []byte("b"), 0o600))
	assert.Equal(t, before, large(), "a large file is not read")
}

func TestExactReportsStreams(t *testing.T) {
	pipe, _ := io.Pipe()
	closed := file(t, "a")
	require.NoError(t, closed.Close())
	for _, v := range []any{
		pipe, box[*bufio.Reader]{bufio.NewReader(pipe)}, box[io.Reader]{io.LimitReader(pipe, 1)}, box[io.Reader]{closed},
		box[io.Reader]{feed{make(chan string)}}, post(t, pipe),
	} {
		assert.ErrorIs(t, errOf(Exact(v)), ErrStream, "%T", v)
		assert.NoError(t, errOf(For(true, v)))
	}
}
