package errrec

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	panicky struct{}
	endless int
)

func (panicky) Error() string   { panic("boom") }
func (panicky) Unwrap() error   { panic("boom") }
func (panicky) Is(error) bool   { panic("boom") }
func (panicky) Timeout() bool   { panic("boom") }
func (e endless) Error() string { return "endless" }
func (e endless) Unwrap() []error {
	return []error{2 * e, 2*e + 1}
}

func TestBrokenErrors(t *testing.T) {
	assert.ErrorContains(t, replay(t, panicky{}), "errrec.panicky panicked: boom")
	assert.ErrorContains(t, replay(t, (*stepError)(nil)), "a nil *errrec.stepError")

	ring := &stepError{Step: "ring"}
	ring.Err = &loopError{[]itemError{{Err: ring}, {Err: errQuota}}}
	err := replay(t, ring)
	assert.NotErrorIs(t, err, io.EOF)
	assert.ErrorIs(t, err, errQuota)

	assert.LessOrEqual(t, len(Capture(endless(1)).Links), maxLinks+1)

	tangle := map[string]any{}
	tangle["a"], tangle["b"] = tangle, tangle
	assert.True(t, Capture(&dataError[any]{tangle}).Links[0].Truncated)
}

func TestLongText(t *testing.T) {
	err := replay(t, fmt.Errorf("%s: %w", strings.Repeat("é", 1<<20), errQuota))
	assert.LessOrEqual(t, len(err.Error()), maxText)
	assert.True(t, strings.HasSuffix(err.Error(), cutText))
	assert.True(t, utf8.ValidString(err.Error()))
	assert.ErrorIs(t, err, errQuota)
}

func TestLargeField(t *testing.T) {
	type data struct {
		Body   []byte
		Text   string
		Status int
		URL    string
	}
	original := &dataError[data]{data{make([]byte, 8<<20), strings.Repeat("x", 8<<20), 500, "u"}}
	assert.Less(t, len(stored(t, original)), maxValue)
	assert.True(t, Capture(original).Links[0].Truncated)
	got := as[*dataError[data]](t, replay(t, original)).Data
	assert.Equal(t, []any{500, "u"}, []any{got.Status, got.URL})
	assert.True(t, strings.HasSuffix(got.Text, cutText))
}

func TestDeepChainKeepsItsStandardCause(t *testing.T) {
	original := fs.ErrPermission
	for range 10 * maxDepth {
		original = &stepError{Err: original}
	}
	assert.Contains(t, string(stored(t, original)), cutCauses)
	assert.ErrorIs(t, replay(t, replay(t, original)), fs.ErrPermission)
	assert.NotErrorIs(t, replay(t, original), io.EOF)
}

func TestManyCauses(t *testing.T) {
	original := new(loopError)
	for i := range maxLinks {
		original.Failed = append(original.Failed, itemError{strconv.Itoa(i), &stepError{"s", fmt.Errorf("%1000d: %w", i, io.EOF)}})
	}
	assert.Less(t, len(stored(t, original)), 6<<20)
	err := replay(t, original)
	assert.ErrorIs(t, err, io.EOF)
	failed := as[*loopError](t, err).Failed
	require.Len(t, failed, maxLinks)
	assert.Equal(t, "s", as[*stepError](t, failed[0].Err).Step)
	assert.EqualError(t, failed[len(failed)-1].Err, cutCauses)
}

func TestManyCausesKeepTheFirstOnesWhole(t *testing.T) {
	var errs []error
	for i := range maxLinks {
		errs = append(errs, &stepError{"s", fmt.Errorf("%d: %w", i, errQuota)})
	}
	assert.True(t, errors.Is(replay(t, errors.Join(errs...)), errQuota))
}
