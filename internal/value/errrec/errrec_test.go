package errrec

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/big"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func stored(t testing.TB, err error) []byte {
	t.Helper()
	data, merr := json.Marshal(Capture(err))
	require.NoError(t, merr)
	require.True(t, utf8.Valid(data))
	require.Equal(t, -1, bytes.IndexByte(data, 0))
	return data
}

// replay returns err as another process would see it.
func replay(t testing.TB, err error) error {
	t.Helper()
	var r *Record
	require.NoError(t, json.Unmarshal(stored(t, err), &r))
	return r.Err()
}

func as[E error](t testing.TB, err error) E {
	t.Helper()
	e, ok := errors.AsType[E](err)
	require.True(t, ok, "no %T in %v", e, err)
	return e
}

type (
	code     int
	apiError struct {
		Status int
		Detail string
	}
	stepError struct {
		Step string
		Err  error
	}
	itemError struct {
		Key string
		Err error
	}
	loopError struct{ Failed []itemError }

	privateError struct {
		status       int
		shown, token string
		err          error
	}
	dataError[T any] struct{ Data T }
)

func (c code) Error() string          { return "code " + strconv.Itoa(int(c)) }
func (e apiError) Error() string      { return "api" }
func (e *stepError) Error() string    { return "step " + e.Step }
func (e *stepError) Unwrap() error    { return e.Err }
func (e *loopError) Error() string    { return "loop" }
func (e *dataError[T]) Error() string { return "data" }
func (e *privateError) Error() string { return fmt.Sprint(e.status, e.shown, e.err.Error()) }

func (e apiError) Is(target error) bool {
	other, ok := target.(apiError)
	return ok && other.Detail == "" && other.Status == e.Status || e.Status == 404 && target == fs.ErrNotExist
}

func (e *loopError) Unwrap() (errs []error) {
	for _, item := range e.Failed {
		errs = append(errs, item.Err)
	}
	return errs
}

var (
	errQuota   = errors.New("quota")
	errWrapped = fmt.Errorf("hard %w", errQuota)
	leaves     = []error{errQuota, errWrapped, io.EOF, errors.New("EOF"), sql.ErrNoRows, fs.ErrNotExist, fs.ErrExist, net.ErrClosed,
		context.Canceled, context.DeadlineExceeded, os.ErrDeadlineExceeded, http.ErrServerClosed, syscall.ENOENT, syscall.EEXIST,
		code(0), code(1), apiError{Status: 404}, apiError{404, "gone"}, apiError{Status: 500}, &dataError[int]{1}, &dataError[int]{2}}
)

func randomTree(r *rand.Rand, depth int) error {
	if depth == 0 {
		return leaves[r.IntN(len(leaves))]
	}
	inner := randomTree(r, r.IntN(depth))
	switch r.IntN(5) {
	case 0:
		return errors.Join(inner, randomTree(r, depth-1))
	case 1:
		return &stepError{"s\xff\x00", inner}
	case 2:
		return &fs.PathError{Op: "open", Path: "p", Err: inner}
	case 3:
		return fmt.Errorf("hidden: %s", inner.Error())
	}
	return fmt.Errorf("while: %w", inner)
}

func TestRandomTreesAnswerAsTheOriginal(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		original := randomTree(r, r.IntN(6))
		rebuilt := replay(t, original)
		again := replay(t, fmt.Errorf("again: %w", rebuilt))
		require.Equal(t, original.Error(), rebuilt.Error())
		require.Equal(t, stored(t, original), stored(t, rebuilt))
		for _, err := range []error{rebuilt, again, Capture(original).Err()} {
			for _, target := range leaves {
				require.Equal(t, errors.Is(original, target), errors.Is(err, target), "%q against %#v", original, target)
			}
			want, wantOK := errors.AsType[apiError](original)
			got, ok := errors.AsType[apiError](err)
			require.Equal(t, []any{want, wantOK}, []any{got, ok})
		}
	}
}

func TestNil(t *testing.T) {
	assert.Nil(t, Capture(nil))
	assert.NoError(t, Capture(nil).Err())
	assert.Empty(t, Capture(nil).Text())
	assert.Error(t, new(Record).Err())
}

func TestStandardErrors(t *testing.T) {
	path := filepath.Join(t.TempDir(), "missing")
	_, original := os.Open(path)
	err := replay(t, original)
	assert.ErrorIs(t, err, fs.ErrNotExist)
	assert.Equal(t, original, as[*fs.PathError](t, err))
	assert.True(t, os.IsNotExist(as[*fs.PathError](t, err)))
	assert.Equal(t, as[syscall.Errno](t, original), as[syscall.Errno](t, err))

	err = replay(t, &url.Error{Op: "Get", URL: "u", Err: &net.DNSError{Name: "n", IsTimeout: true}})
	assert.True(t, as[net.Error](t, err).Timeout())
	assert.True(t, as[*url.Error](t, err).Timeout())
	assert.Equal(t, "n", as[*net.DNSError](t, err).Name)
	assert.NotErrorAs(t, replay(t, errQuota), new(net.Error))

	original = json.Unmarshal([]byte("{x"), new(any))
	assert.Equal(t, original, as[*json.SyntaxError](t, replay(t, original)))
}

func TestExitCode(t *testing.T) {
	original := exec.Command(os.Args[0], "-no-such-flag").Run()
	assert.Equal(t, 2, as[*exec.ExitError](t, replay(t, original)).ExitCode())
}

func TestErrorFieldsAreRebuilt(t *testing.T) {
	err := replay(t, &loopError{[]itemError{{"a", &stepError{"x", errQuota}}, {"b", code(7)}, {"c", nil}}})
	failed := as[*loopError](t, err).Failed
	require.Len(t, failed, 3)
	assert.Equal(t, "a", failed[0].Key)
	assert.ErrorIs(t, as[*stepError](t, failed[0].Err).Err, errQuota)
	assert.Equal(t, code(7), as[code](t, failed[1].Err))
	assert.NoError(t, failed[2].Err)
}

type plain struct {
	itemError
	Text    string
	Body    []byte
	Hash    [2]byte
	Big     uint64
	Floats  []float64
	Complex complex64
	OK      bool
	At      time.Time
	Amount  *big.Int
	Zero    *int
	Nested  []apiError
	ByKey   map[apiError][]string
	Any     map[string]any
}

func TestPlainFieldsSurvive(t *testing.T) {
	want := &dataError[plain]{plain{
		itemError: itemError{Key: "k"}, Text: "a\xff\x00<", Body: bytes.Repeat([]byte{0xff}, 64<<10), Hash: [2]byte{1, 2},
		Big: math.MaxUint64, Floats: []float64{0, 0.1, math.Inf(-1)}, Complex: 1 + 2i, OK: true, At: time.Unix(1, 2).UTC(),
		Amount: big.NewInt(5), Zero: new(0), Nested: []apiError{{}, {1, "x"}}, ByKey: map[apiError][]string{{1, ""}: {""}, {}: nil},
		Any: map[string]any{"\xfe": int64(1<<53 + 1), "base64": []any{nil, false, "s", time.Second, io.EOF}},
	}}
	assert.Equal(t, want, as[*dataError[plain]](t, replay(t, want)))
}

func TestUnexportedFields(t *testing.T) {
	original := &privateError{402, "card", "s3cret", errQuota}
	assert.NotContains(t, string(stored(t, original)), "s3cret")
	assert.EqualError(t, as[*privateError](t, replay(t, original)), original.Error())
}

func TestSecretsStayOut(t *testing.T) {
	type wrappedRequest struct {
		Token string
		Raw   *http.Request
	}
	type data struct {
		Status   int
		Request  *http.Request
		ByValue  []http.Request
		Response *http.Response
		Header   http.Header
		Cookies  []*http.Cookie
		Wrapped  *wrappedRequest
		URL      *url.URL
		Command  *exec.Cmd
		Any      any
		Key      string `json:"-"`
	}
	request := httptest.NewRequest("GET", "/?key=s3cret", nil)
	request.Header.Set("Authorization", "s3cret")
	original := &dataError[data]{data{401, request, []http.Request{*request}, &http.Response{Request: request}, request.Header,
		[]*http.Cookie{{Value: "s3cret"}}, &wrappedRequest{Token: "s3cret"}, &url.URL{Host: "h", User: url.UserPassword("u", "s3cret")},
		&exec.Cmd{Env: []string{"s3cret"}}, request, "s3cret"}}
	assert.NotContains(t, string(stored(t, original)), "s3cret")
	got := as[*dataError[data]](t, replay(t, original)).Data
	assert.Equal(t, 401, got.Status)
	assert.Equal(t, "h", got.URL.Host)
}

// Records like this one are in users' files, and must go on being read.
const golden = `{"links":[` +
	`{"type":"*errors.joinError","text":{"base64":"b3BlbiD/OiBFT0YKYXBp"},"wraps":[1,3],"joined":true},` +
	`{"type":"*io/fs.PathError","text":{"base64":"b3BlbiD/OiBFT0Y="},"timeout":false,"wraps":[2],"value":{"Err":0,"Op":"open","Path":{"base64":"/w=="}},"holds":[2]},` +
	`{"type":"*errors.errorString","text":"EOF","sentinel":"io.EOF"},` +
	`{"type":"github.com/durable/durable/internal/value/errrec.apiError","text":"api","matches":["fs.ErrNotExist"],"value":{"Status":404}}]}`

func TestGolden(t *testing.T) {
	pathErr := &fs.PathError{Op: "open", Path: "\xff", Err: io.EOF}
	assert.Equal(t, golden, string(stored(t, errors.Join(pathErr, apiError{Status: 404}))))
	var r Record
	require.NoError(t, json.Unmarshal([]byte(golden), &r))
	assert.Equal(t, "open \xff: EOF\napi", r.Text())
	assert.Equal(t, pathErr, as[*fs.PathError](t, r.Err()))
	assert.ErrorIs(t, r.Err(), fs.ErrNotExist)
}

func TestChangedTypeKeepsWhatFits(t *testing.T) {
	r := Capture(apiError{})
	r.Links[0].Value = json.RawMessage(`{"Status":"teapot","Detail":"d","Gone":1}`)
	assert.Equal(t, apiError{Detail: "d"}, as[apiError](t, r.Err()))
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte(golden))
	f.Add([]byte("{\"links\":[{\"value\":\"\xff\"}]}"))
	f.Add([]byte(`{"links":[{"wraps":[0,1,-1,9],"holds":[7]},{"wraps":[0],"joined":true,"timeout":true}]}`))
	f.Add(stored(f, &dataError[plain]{plain{Body: []byte{1}, Amount: big.NewInt(1), Any: map[string]any{"a": []any{1, io.EOF}}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var r Record
		if json.Unmarshal(data, &r) != nil || len(r.Links) > 12 {
			return
		}
		err := r.Err()
		require.Equal(t, r.Text(), err.Error())
		again := replay(t, err)
		require.Equal(t, errors.Is(err, io.EOF), errors.Is(again, io.EOF))
		for _, target := range []any{new(*dataError[plain]), new(*fs.PathError), new(apiError)} {
			require.Equal(t, errors.As(err, target), errors.As(again, target))
		}
	})
}

func FuzzCapture(f *testing.F) {
	f.Add("a\xff\x00\u2028", 404)
	f.Fuzz(func(t *testing.T, s string, n int) {
		if len(s) > maxText/2 {
			return
		}
		original := fmt.Errorf("%s: %w", s, apiError{n, s})
		err := replay(t, original)
		require.Equal(t, original.Error(), err.Error())
		require.Equal(t, apiError{n, s}, as[apiError](t, err))
	})
}
