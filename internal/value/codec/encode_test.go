package codec

import (
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"math/rand"
	"net/http"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/quick"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	opaque struct{ n int }
	node   struct {
		Name string
		Next *node
	}
	left  struct{ ID int }
	right struct{ ID int }

	writeOnly struct{ N int }
	panicky   struct{ N int }
	folded    struct{ s string }
	shouted   string
	rawText   struct{ s string }

	stamped struct {
		time.Time
		Name string
	}
	ownStamp struct {
		time.Time
		Name string
	}
	genericStamp[T any] struct {
		time.Time
		Value T
	}
)

func (writeOnly) MarshalJSON() ([]byte, error)         { return []byte("1"), nil }
func (panicky) MarshalJSON() ([]byte, error)           { panic("boom") }
func (*panicky) UnmarshalJSON([]byte) error            { panic("bang") }
func (f folded) MarshalText() ([]byte, error)          { return []byte(strings.ToLower(f.s)), nil }
func (f *folded) UnmarshalText(b []byte) error         { f.s = string(b); return nil }
func (s *shouted) UnmarshalText(b []byte) error        { *s = shouted(strings.ToUpper(string(b))); return nil }
func (r rawText) MarshalText() ([]byte, error)         { return []byte(r.s), nil }
func (r *rawText) UnmarshalText(b []byte) error        { r.s = string(b); return nil }
func (o ownStamp) MarshalJSON() ([]byte, error)        { return json.Marshal([]any{o.Time, o.Name}) }
func (g genericStamp[T]) MarshalJSON() ([]byte, error) { return json.Marshal([]any{g.Time, g.Value}) }

func TestCheckRefuses(t *testing.T) {
	type conflict struct {
		left
		right
	}
	type shadow struct {
		left
		ID string
	}
	for want, err := range map[string]error{
		"codec.opaque has only unexported fields": Check[opaque](),
		"at A[].B: codec.opaque has only":         Check[struct{ A []struct{ B *opaque } }](),
		"at C: JSON cannot hold a chan":           Check[struct{ C chan int }](),
		"cannot hold a func":                      Check[func()](),
		"cannot hold a complex128":                Check[[]complex128](),
		"at Err: JSON cannot tell which type":     Check[struct{ Err error }](),
		"cannot use float64 as a map key":         Check[map[float64]int](),
		"cannot use codec.left as a map key":      Check[map[left]int](),
		"nothing to read it back":                 Check[writeOnly](),
		"use *big.Int":                            Check[map[string]big.Int](),
		"at left.ID: JSON drops this field":       Check[conflict](),
		`another is also named "ID"`:              Check[shadow](),
		"embedded pointer to an unexported":       Check[struct{ *left }](),
		"at Name: codec.stamped takes its":        Check[stamped](),
		"at Transport":                            Check[*http.Client](),
	} {
		assert.ErrorContains(t, err, want)
	}
}

func TestCheckAccepts(t *testing.T) {
	type skipped struct {
		F func() `json:"-"`
	}
	type locked struct {
		sync.Mutex
		N int
	}
	for i, err := range []error{
		Check[struct{}](), Check[time.Time](), Check[any](), Check[node](), Check[skipped](), Check[*locked](),
		Check[big.Int](), Check[[]big.Int](), Check[map[string]*big.Int](), Check[map[uuid.UUID]netip.Addr](),
		Check[map[int]json.RawMessage](), Check[struct{ time.Time }](), Check[ownStamp](), Check[genericStamp[int]](),
		Check[struct{ left }](), Check[shouted](),
	} {
		assert.NoError(t, err, "case %d", i)
	}
}

func TestDropped(t *testing.T) {
	type inner struct{ N, secret int }
	type value struct {
		sync.Mutex
		Items  []inner
		At     time.Time
		note   string
		cache  map[string]int `json:"-"`
		once   sync.Once
		done   chan int
		client *http.Client
	}
	assert.NotContains(t, encoded(t, &value{Items: []inner{{secret: 7}}, note: "7", cache: nil, once: sync.Once{}, done: nil, client: nil}), "7")
	assert.ElementsMatch(t, []string{"note", "Items[].secret"}, Dropped[value]())
	assert.Empty(t, Dropped[node]())
	assert.Empty(t, Dropped[int]())
}

func errorOf[T any](v T) error {
	_, err := Encode(v)
	return err
}

func TestEncodeRefuses(t *testing.T) {
	ring := &node{}
	ring.Next = ring
	loop := map[string]any{}
	loop["a"], loop["b"] = loop, loop
	type m = map[string]any
	for want, err := range map[string]error{
		"at Rates[1]: JSON cannot hold NaN":             errorOf(struct{ Rates []float64 }{[]float64{1, math.NaN()}}),
		"cannot hold -Inf":                              errorOf(float32(math.Inf(-1))),
		"use []byte":                                    errorOf("a\xff"),
		"at Next.Name: the string is not valid":         errorOf(node{Next: &node{Name: "\xc0"}}),
		`at ["\xff"]: the map key`:                      errorOf(map[string]int{"\xff": 1}),
		`at ["n"]: 9007199254740993 inside`:             errorOf(m{"n": int64(1<<53 + 1)}),
		"-9007199254740993 inside":                      errorOf[any](int64(-1<<53 - 1)),
		"at [0].N: 18446744073709551615":                errorOf([]any{struct{ N uint64 }{math.MaxUint64}}),
		"1152921504606846976 inside":                    errorOf[any](big.NewInt(1 << 60)),
		"1e999 inside":                                  errorOf[any](json.Number("1e999")),
		"0.12345678901234567891 inside":                 errorOf[any](json.RawMessage(`[0.12345678901234567891]`)),
		"would come back as base64":                     errorOf(m{"b": []byte("x")}),
		`at ["o"]: codec.opaque has only`:               errorOf(m{"o": opaque{1}}),
		"errors.errorString has only":                   errorOf[any](errors.New("x")),
		"use *big.Int":                                  errorOf[any](*big.NewInt(1)),
		"...: the value contains itself":                errorOf(ring),
		"contains itself":                               errorOf(loop),
		"at P: the marshaler of codec.panicky panicked": errorOf(struct{ P panicky }{}),
		"at R: MarshalJSON of json.RawMessage":          errorOf(struct{ R json.RawMessage }{[]byte("\"\xff\"")}),
		"not JSON":                                      errorOf(json.RawMessage("{")),
		"at T: the string is not valid":                 errorOf(struct{ T rawText }{rawText{"\xff"}}),
		"two map keys":                                  errorOf(map[folded]int{{"a"}: 1, {"A"}: 2}),
		"would not give this map key back":              errorOf(map[shouted]int{"a": 1}),
		"the year 10000":                                errorOf(time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)),
		"zone offset":                                   errorOf(time.Unix(0, 0).In(time.FixedZone("", 3601))),
		"at L: a pointer to nil":                        errorOf(struct{ L *[]int }{new([]int)}),
		"cannot hold a chan":                            errorOf(make(chan int)),
	} {
		if assert.ErrorContains(t, err, want) {
			assert.Less(t, len(err.Error()), 500)
		}
	}
}

func encoded[T any](t *testing.T, v T) string {
	t.Helper()
	data, err := Encode(v)
	require.NoError(t, err)
	return string(data)
}

func TestEncodeGolden(t *testing.T) {
	assert.Equal(t, `-12`, encoded(t, -12))
	assert.Equal(t, `{}`, encoded(t, struct{}{}))
	assert.Equal(t, `null`, encoded[*node](t, nil))
	assert.Equal(t, `"<a&b>\u0000é\n"`, encoded(t, "<a&b>\x00é\n"))
	assert.Equal(t, `"AP8="`, encoded(t, []byte{0, 255}))
	assert.Equal(t, `9007199254740993`, encoded(t, int64(1<<53+1)))
	assert.Equal(t, `{"N":5}`, encoded(t, struct{ N big.Int }{*big.NewInt(5)}))
	assert.Equal(t, `[1,2]`, encoded(t, json.RawMessage(" [1,\n2] ")))
	assert.Equal(t, `{"a":9007199254740992,"b":{"ID":1},"c":"1970-01-01T00:00:00Z","d":1000000000000000000}`,
		encoded(t, map[string]any{"a": int64(1 << 53), "b": left{1}, "c": time.Unix(0, 0).UTC(), "d": int64(1e18)}))
}

type sample struct {
	S string
	N int64
	U uint64 `json:"u,string"`
	F float32
	B []byte
	M map[int8][]string
	P *left
	A [2]bool
}

func TestRoundTrip(t *testing.T) {
	r := rand.New(rand.NewSource(1))
	for range 200 {
		v, ok := quick.Value(reflect.TypeFor[sample](), r)
		require.True(t, ok)
		want := v.Interface().(sample)
		data := []byte(encoded(t, want))
		got, lost, err := DecodeStored[sample](data)
		require.NoError(t, err)
		require.Empty(t, lost)
		require.Equal(t, want, got)
	}
}

func FuzzEncode(f *testing.F) {
	f.Add("a\x00<", int64(1<<53+1), 1.5)
	f.Add("\xff", int64(3), math.NaN())
	f.Add("é", int64(-1e18), 1e300)
	f.Fuzz(func(t *testing.T, s string, n int64, x float64) {
		data, err := Encode(map[string]any{s: []any{s, n, x}})
		if utf8.ValidString(s) && x-x == 0 && -1<<53 <= n && n <= 1<<53 {
			require.NoError(t, err)
		}
		if err != nil {
			return
		}
		require.True(t, utf8.Valid(data))
		require.NotContains(t, string(data), "\x00")
		back, err := Decode[map[string][]any](data)
		require.NoError(t, err)
		require.Equal(t, map[string][]any{s: {s, float64(n), x}}, back)
		require.Equal(t, string(data), encoded(t, back), "the digits changed")
	})
}
