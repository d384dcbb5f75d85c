package residue

import (
	"encoding/json"
	"math/big"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
)

type m = map[string]any

func of[T any](t testing.TB, v T) (residue json.RawMessage, lost string) {
	t.Helper()
	data, err := codec.Encode(v)
	require.NoError(t, err)
	return Of(v, data)
}

// survives checks that v comes back whole, and returns its residue.
func survives[T any](t testing.TB, v T) string {
	t.Helper()
	residue, lost := of(t, v)
	require.Empty(t, lost)
	data, err := codec.Encode(v)
	require.NoError(t, err)
	back, err := codec.Decode[T](data)
	require.NoError(t, err)
	require.NoError(t, Restore(&back, residue))
	assert.Equal(t, v, back)
	was, _ := fingerprint.Exact(v)
	is, _ := fingerprint.Exact(back)
	assert.Equal(t, was, is)
	return string(residue)
}

func lostOf[T any](t *testing.T, v T) string {
	t.Helper()
	_, lost := of(t, v)
	return lost
}

func morning(t *testing.T) time.Time {
	loc, err := time.LoadLocation("Australia/Adelaide")
	require.NoError(t, err)
	return time.Date(2026, 4, 4, 9, 0, 0, 0, loc)
}

// Residues are stored: a failure here means that runs in flight would get other inputs.
func TestGolden(t *testing.T) {
	type base struct {
		At time.Time `json:"at"`
	}
	type input struct {
		base
		Only []string `json:",omitempty"`
		Any  m
		Raw  []json.RawMessage
	}
	assert.JSONEq(t, `{".at":["zone Australia/Adelaide","0"],".Only":["empty","0"],".Any[]":["int","","[]any","012"],
		".Any[]()[]":["*uint8","0"],".Raw[]":["nil","0 3\n\t","01"]}`,
		survives(t, input{base{morning(t)}, []string{}, m{"a": 1, "b": []any{new(uint8(2))}, "c": []any(nil)}, []json.RawMessage{nil, []byte(" [1,\n\t2]")}}))
}

// derived fills in an unexported field as it is decoded.
type derived struct {
	Name  string
	upper string
}

func (d *derived) UnmarshalJSON(data []byte) error {
	var fields struct{ Name string }
	err := json.Unmarshal(data, &fields)
	*d = derived{fields.Name, strings.ToUpper(fields.Name)}
	return err
}

func TestWhatJSONKeepsHasNoResidue(t *testing.T) {
	type input struct {
		sync.Mutex
		At      time.Time
		Any     any
		Lists   [][]int
		Absent  []int `json:",omitempty"`
		Big     *big.Int
		ID      uuid.UUID
		Derived derived
		cache   m
	}
	assert.Empty(t, survives(t, &input{
		At: morning(t).UTC(), Any: m{"a": []any{1.5, "x", true, nil}}, Lists: [][]int{nil, {}}, Big: big.NewInt(7), ID: uuid.UUID{1},
		Derived: derived{"a", "A"}, cache: nil,
	}))
	assert.Empty(t, lostOf(t, m{"now": time.Now()}), "the monotonic reading is not data")
}

func TestTypesInsideInterfaces(t *testing.T) {
	for _, v := range []any{
		1, int64(1e18), float32(0.1), time.Second, uuid.UUID{1}, json.Number("3"), morning(t), new(morning(t)), []string(nil), (*int)(nil), m(nil),
		[]string{}, map[int][]string{1: {"a"}}, map[string]struct{}{"a": {}}, []m{{"n": 1, "at": morning(t)}, {"n": 1.0}, nil},
	} {
		survives(t, v)
		survives(t, m{"a": "x", "b": v, "c": nil, "d": []any{v, 2}})
	}
}

func TestWhatCannotBeRestoredIsNamedWithoutItsData(t *testing.T) {
	type order struct {
		Name  string
		token string
	}
	type guarded struct {
		Name string
		mu   sync.Mutex
		hits int
	}
	type pooled struct {
		Name   string
		client http.Client
	}
	type status string
	for want, lost := range map[string]string{
		"at [1].token: the field is unexported":        lostOf(t, []order{{}, {token: "s3cret"}}),
		"at upper: the field is unexported":            lostOf(t, derived{"a", "s3cret"}),
		"at client: the field is unexported":           lostOf(t, pooled{client: http.Client{Timeout: 1}}),
		"at []: a json.Number inside an interface":     lostOf(t, m{"n": json.Number("1.50")}),
		"at G.hits: the field is unexported":           lostOf(t, struct{ G *guarded }{&guarded{mu: sync.Mutex{}, hits: 0}}),
		"at []: a residue.order inside an interface":   lostOf(t, m{"s3cret": order{}}),
		"a residue.status inside an interface":         lostOf[any](t, status("s3cret")),
		"JSON gives back another map key":              lostOf(t, map[time.Time]int{morning(t): 1}),
		"at URL.User: JSON gives back another value":   lostOf(t, struct{ URL masked }{masked{User: "s3cret"}}),
		"does not decode; mend the marshaler or the u": lostOf(t, struct{ N picky }{1}),
	} {
		assert.Contains(t, lost, want)
		assert.NotContains(t, lost, "s3cret")
	}
}

// masked drops a field as it is decoded.
type masked struct{ User string }

func (*masked) UnmarshalJSON([]byte) error { return nil }

// picky reads less than it writes.
type picky int

func (*picky) UnmarshalText(text []byte) error { return json.Unmarshal(text, new(bool)) }

func TestSizeIsBounded(t *testing.T) {
	rows := make([]m, 5000)
	for i, at := 0, morning(t); i < len(rows); i++ {
		rows[i] = m{"at": at, "id": i, "name": "x"}
	}
	assert.Less(t, len(survives(t, rows)), 128)

	rng, kinds := rand.New(rand.NewPCG(1, 1)), []any{1, int8(1), int16(1), int32(1), int64(1), uint(1), 1.0, "1"}
	mixed := make([]any, 70_000)
	for i := range mixed {
		mixed[i] = kinds[rng.IntN(len(kinds))]
	}
	survives(t, mixed[:1000])
	residue, lost := of(t, mixed)
	assert.Empty(t, residue)
	assert.Contains(t, lost, "more than 64 KiB")
}

func TestRestoreAfterTheTypeHasChanged(t *testing.T) {
	type before struct{ Gone, At time.Time }
	type after struct {
		Added any
		When  time.Time `json:"At"`
	}
	residue, _ := of(t, before{morning(t), morning(t)})
	v := after{When: morning(t).In(time.FixedZone("", 37800))}
	require.NoError(t, Restore(&v, residue))
	assert.Equal(t, after{When: morning(t)}, v)

	assert.ErrorContains(t, Restore(&v, []byte(`{".Added":["complex64","0"]}`)), "cannot rebuild")
	assert.ErrorContains(t, Restore(&v, []byte(`{".At":["fixed ","1"]}`)), "damaged")
}

func FuzzRawMessage(f *testing.F) {
	f.Add(" {\"a b\" : [1 ,\"\\\" \\\\\" ]\r\n} ")
	f.Add("null")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := codec.Encode(json.RawMessage(text)); err == nil && text != "" {
			survives(t, json.RawMessage(text))
		}
	})
}
