package fingerprint

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"log"
	"log/slog"
	"math"
	"math/big"
	"math/rand"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/quick"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func sum[T any](t testing.TB, v T) Sum {
	t.Helper()
	s, err := Of(v)
	require.NoError(t, err)
	return s
}

type (
	m    = map[string]any
	pair struct{ A, B int }
	node struct {
		Name string
		next *node
	}
	stamped struct {
		time.Time
		Name string
	}
	job struct {
		mu sync.Mutex
		id int
	}
	server struct {
		host string
		out  io.Writer
	}
	failing struct{ Panic bool }
)

func (f failing) MarshalText() ([]byte, error) {
	if f.Panic {
		panic("boom")
	}
	return nil, errors.New("no form")
}

// The encodings are spelled out from the package comment. They are stored in
// users' files: a failure here means that runs in flight would not resume.
func TestGolden(t *testing.T) {
	long := strings.Repeat("x", 1025)
	digest := sha256.Sum256([]byte(long))
	ring := &node{}
	ring.next = ring
	type tagged struct {
		pair
		Z    string `json:"a"`
		when time.Time
	}
	for encoding, got := range map[string]Sum{
		"n":                                    sum[any](t, nil),
		"pn":                                   sum(t, new(*int)),
		"[\x02tf":                              sum(t, []bool{true, false}),
		"+\xac\x02":                            sum(t, 300),
		"-\x01":                                sum(t, int8(-1)),
		"d\x3f\xf8\x00\x00\x00\x00\x00\x00":    sum(t, 1.5),
		"d\x7f\xf8\x00\x00\x00\x00\x00\x00":    sum(t, math.NaN()),
		"c+\x01-\x02":                          sum(t, 1-2i),
		"s\x02a\xff":                           sum(t, "a\xff"),
		"b\x01\x00":                            sum(t, []byte{0}),
		"j\x05[1,2]":                           sum(t, json.RawMessage("[1, 2]")),
		"S" + string(digest[:]):                sum(t, long),
		"m\x02s\x01a+\x00s\x01bn":              sum(t, m{"b": nil, "a": 0}),
		"{}":                                   sum(t, struct{}{}),
		"{s\x01B+\x02s\x01as\x01z}":            sum(t, tagged{pair: pair{B: 2}, Z: "z"}),
		"{s\x04whens\x141970-01-01T00:00:01Z}": sum(t, tagged{when: time.Unix(1, 0).UTC()}),
		"{s\x04next^\x01}":                     sum(t, ring),
		"L\x02\x02ab\x00":                      Strings("ab", ""),
	} {
		want := sha256.Sum256([]byte(encoding))
		assert.Equal(t, Sum(want[:16]), got, "%q", encoding)
	}
	assert.Equal(t, "44136fa355b3678a1146ad16f7e8649e", sum(t, struct{}{}).String())
}

func TestSameData(t *testing.T) {
	now := time.Now()
	type name string
	type private struct{ at time.Time }
	type grown struct {
		B, A    int
		List    []int
		Map     m
		Inner   pair
		At      time.Time
		Big     big.Int
		ID      uuid.UUID
		Ignored string `json:"-"`
	}
	type renamed struct {
		First int `json:"A"`
	}
	for name, values := range map[string][]any{
		"numbers":        {3, uint8(3), 3.0, float32(3), json.Number("3"), big.NewInt(3), *big.NewInt(3), new(3)},
		"zeros":          {0, math.Copysign(0, -1), json.Number(""), big.Int{}},
		"decimals":       {0.1, float32(0.1)},
		"type names":     {"a", name("a")},
		"empty lists":    {[]int(nil), []int{}, [0]string{}},
		"a grown struct": {pair{1, 2}, grown{A: 1, B: 2}, grown{A: 1, B: 2, List: []int{}, Map: m{}, Big: *big.NewInt(0).Sub(big.NewInt(1), big.NewInt(1)), Ignored: "x"}},
		"JSON names":     {pair{A: 1}, renamed{1}},
		"clock readings": {private{now}, private{now.Round(0)}},
		"times":          {now, &now, now.Format(time.RFC3339Nano)},
		"zones":          {time.FixedZone("UTC", 0), time.UTC},
	} {
		for _, v := range values[1:] {
			assert.Equal(t, sum(t, values[0]), sum(t, v), "%s: %#v", name, v)
		}
	}
	assert.Equal(t, sum(t, "a"), sum[any](t, "a"), "the fast path")
	assert.Equal(t, sum(t, -7), sum[any](t, -7), "the fast path")
}

func TestDifferentData(t *testing.T) {
	type optional struct {
		P *int
		I any
		S *pair
	}
	type twin struct{ A int }
	type twins struct {
		pair
		twin
	}
	type target struct{ Server *server }
	now := time.Now()
	values := []any{
		nil, false, 0, "", "0", []byte{}, []int{}, m{}, struct{}{}, "\xff", "\xfe", "\ufffd", []byte("\xff"),
		int64(1<<53 + 1), float64(1 << 53), uint64(math.MaxUint64), float64(1 << 64), -1, 1, math.Inf(1), math.Inf(-1),
		pair{1, 2}, pair{2, 1}, pair{A: 1}, pair{B: 1}, twins{pair: pair{A: 1}}, twins{twin: twin{1}},
		optional{P: new(0)}, optional{I: 0}, optional{I: ""}, optional{S: &pair{}},
		[]string{"ab", "c"}, []string{"a", "bc"}, [][]int{{1}, {}}, [][]int{{}, {1}}, []int{0}, []int{0, 0},
		m{"a": 0}, m{"b": 0}, m{"a": nil}, m{"\xff": 1}, m{"\xfe": 1}, map[pair]int{{1, 2}: 1}, map[pair]int{{2, 1}: 1},
		node{next: &node{Name: "a"}}, node{next: &node{Name: "b"}}, stamped{now, "a"}, stamped{now, "b"}, now, now.Add(1),
		&job{id: 1}, &job{id: 2}, &server{host: "a", out: os.Stdout}, &server{host: "b"}, target{&server{host: "a"}}, target{&server{host: "b"}},
		sql.NullString{Valid: true}, errors.New("a"), errors.New("b"), uuid.UUID{1}, uuid.UUID{2},
		httptest.NewRequest("GET", "/a", nil), httptest.NewRequest("GET", "/b", nil),
		strings.Repeat("x", 2000) + "a", strings.Repeat("x", 2000) + "b", []byte(strings.Repeat("x", 2000) + "b"),
	}
	seen := map[Sum]int{}
	for i, v := range values {
		if j, ok := seen[sum(t, v)]; ok {
			t.Errorf("%#v and %#v share a fingerprint", values[j], v)
		}
		seen[sum(t, v)] = i
	}
	assert.NotEqual(t, Strings("ab", "c"), Strings("a", "bc"))
	assert.NotEqual(t, Strings(), Strings(""))
}

func TestHandlesAreLeftOutAndUntouched(t *testing.T) {
	type apiClient struct {
		HTTP  *http.Client
		calls int
	}
	type input struct {
		context.Context
		sync.Mutex
		Name   string
		count  atomic.Int64
		Func   func()
		Chan   chan int
		HTTP   *http.Client
		DB     *sql.DB
		File   *os.File
		Log    *slog.Logger
		Out    io.Writer
		Any    []any
		Old    any
		API    *apiClient
		Shared *job
	}
	ctx, cancel := context.WithCancel(t.Context())
	in := &input{Context: ctx, Name: "a", Func: cancel, Chan: make(chan int), HTTP: http.DefaultClient, DB: new(sql.DB),
		File: os.Stdin, Log: slog.Default(), Out: new(strings.Builder), Any: []any{ctx}, Old: log.Default(), API: &apiClient{}, Shared: &job{}}
	var wg sync.WaitGroup
	wg.Go(func() { // the race detector reports any read of these
		cancel()
		in.Lock()
		defer in.Unlock()
		in.count.Add(1)
		in.API.calls++
		in.Shared.mu.Lock()
		defer in.Shared.mu.Unlock()
		in.Shared.id++
		_, _ = io.WriteString(in.Out, "x")
	})
	assert.Equal(t, sum(t, &input{Name: "a", Any: []any{nil}}), sum(t, in))
	assert.NotEqual(t, sum(t, &input{Name: "b", Any: []any{nil}}), sum(t, in))
	wg.Wait()
}

func TestCycles(t *testing.T) {
	loop := func(name string) any {
		v, list := m{"name": name}, make([]any, 1)
		v["self"], v["list"], list[0] = v, list, list
		return v
	}
	assert.Equal(t, sum(t, loop("a")), sum(t, loop("a")))
	assert.NotEqual(t, sum(t, loop("a")), sum(t, loop("b")))
	shared := &pair{A: 1}
	assert.Equal(t, sum(t, []*pair{{A: 1}, {A: 1}}), sum(t, []*pair{shared, shared}))
}

func TestFailures(t *testing.T) {
	var chain *node
	for range 2 * maxDepth {
		chain = &node{next: chain}
	}
	type broken struct{ F []failing }
	for want, v := range map[string]any{"too large": chain, "panicked: boom": broken{[]failing{{true}}}, "year": farFuture{1}} {
		_, err := Of(v)
		assert.ErrorContains(t, err, want)
	}
	assert.Equal(t, sum(t, pair{}), sum(t, struct{ F failing }{}), "a zero field needs no form")
}

func TestTangleEnds(t *testing.T) {
	var tangle any
	for range 64 {
		tangle = []any{tangle, tangle}
	}
	// Starting near each limit saves the seconds that it takes to get there.
	for _, e := range []*encoder{{followed: maxFollowed - 1000}, {buf: make([]byte, maxEncoded-1000, maxEncoded+1000)}} {
		e.open = map[reference]int{}
		assert.ErrorIs(t, e.root(reflect.ValueOf(tangle)), errTooLarge)
	}
}

type farFuture struct{ N int }

func (farFuture) MarshalJSON() ([]byte, error) { return nil, errors.New("year out of range") }

type sample struct {
	S string
	N int64
	F float32
	B []byte `json:",omitempty"`
	M map[int8][]string
	P *pair
}

func TestRandomValuesSurviveJSONAndStayApart(t *testing.T) {
	type input struct {
		V   sample
		At  time.Time
		Any any
	}
	r := rand.New(rand.NewSource(1))
	seen := map[Sum]bool{}
	for range 200 {
		v, ok := quick.Value(reflect.TypeFor[sample](), r)
		require.True(t, ok)
		in := input{V: v.Interface().(sample), At: time.Now(), Any: m{"n": r.Int31(), "l": []any{r.Float32(), time.Now()}}}
		data, err := json.Marshal(in)
		require.NoError(t, err)
		var back input
		require.NoError(t, json.Unmarshal(data, &back))
		require.Equal(t, sum(t, in), sum(t, back))
		require.False(t, seen[sum(t, in.V)])
		seen[sum(t, in.V)] = true
	}
}

func FuzzOf(f *testing.F) {
	f.Add(`{"a":[1,"x",null],"b":{}}`, `{"b":{},"a":[1.0,"x",null]}`)
	f.Add(`[[],[1]]`, `[[1],[]]`)
	f.Add(`-0`, `0`)
	f.Fuzz(func(t *testing.T, a, b string) {
		require.Equal(t, a == b, Strings(a, b) == Strings(b, a))
		require.Equal(t, a == b, sum(t, node{Name: a}) == sum(t, node{Name: b}))
		sum(t, json.RawMessage(a))
		var x, y any
		if json.Unmarshal([]byte(a), &x) == nil && json.Unmarshal([]byte(b), &y) == nil {
			require.Equal(t, reflect.DeepEqual(x, y), sum(t, x) == sum(t, y))
		}
	})
}

type item struct {
	Name string
	Size int
	At   time.Time
}

func BenchmarkOf(b *testing.B) {
	b.Run("string", func(b *testing.B) { benchmark(b, "report.pdf") })
	b.Run("struct", func(b *testing.B) { benchmark(b, item{Name: "report.pdf", Size: 12345}) })
}

func benchmark[T any](b *testing.B, v T) {
	b.ReportAllocs()
	for b.Loop() {
		if _, err := Of(v); err != nil {
			b.Fatal(err)
		}
	}
}
