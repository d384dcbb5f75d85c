package codec

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type order struct {
	ID    int `json:"id"`
	Items []struct{ SKU string }
	ByKey map[string]*left
	At    time.Time
	Pair  [2]int
	Count int `json:",string"`
	Extra any
}

func TestDecodeStoredNamesLostFields(t *testing.T) {
	for data, want := range map[string][]string{
		`{"ID":7,"Extra":{"x":[{"y":1}]},"Count":"1"}`:          nil,
		`{"id":7,"Old":{"a":1},"Older":2}`:                      {"Old", "Older"},
		`{"id":7,"Items":[{"Code":1},{"Code":2,"SKU":"a"}]}`:    {"Items[].Code"},
		` {"id":7,"ByKey":{"a":{"N":1},"b":null,"c":{"N":2}}} `: {"ByKey[].N"},
	} {
		v, lost, err := DecodeStored[order]([]byte(data))
		require.NoError(t, err, data)
		assert.Equal(t, 7, v.ID)
		assert.Equal(t, want, lost, data)
	}
}

func TestFailedDecodeGivesZero(t *testing.T) {
	for _, data := range []string{``, `{"id":7,"Items":3}`, `{"Old":1,"id":"7"}`, `{"id":7} 1`, `{"id":7`} {
		v, lost, err := DecodeStored[order]([]byte(data))
		assert.ErrorContains(t, err, "cannot decode into codec.order", data)
		assert.Zero(t, v)
		assert.Empty(t, lost)
	}
	_, _, err := DecodeStored[panicky]([]byte("1"))
	assert.ErrorContains(t, err, "panicked: bang")
	_, err = DecodeStrict[panicky]([]byte("1"))
	assert.ErrorContains(t, err, "panicked: bang")
}

// A hoarder breaks the contract of UnmarshalJSON by keeping its input.
type hoarder struct{ Kept []byte }

func (h *hoarder) UnmarshalJSON(b []byte) error { h.Kept = b; return nil }

func TestResultsShareNoMemory(t *testing.T) {
	data := []byte(`"one"`)
	plain, err := Decode[hoarder](data)
	require.NoError(t, err)
	stored, _, err := DecodeStored[hoarder](data)
	require.NoError(t, err)
	s, _, err := DecodeStored[string](data)
	require.NoError(t, err)
	copy(data, `"two"`)
	_, _, err = DecodeStored[hoarder](data)
	require.NoError(t, err)
	assert.Equal(t, []string{`"one"`, `"one"`, "one"}, []string{string(plain.Kept), string(stored.Kept), s})
}

func TestDecodeStrict(t *testing.T) {
	for data, want := range map[string]string{
		" \n":                                "the input is empty",
		"{\n  \"idd\": 1}":                   `line 2, column 3: unknown field "idd"; the fields are id, Items,`,
		`{"Items":[{},{"Code":1}]}`:          `line 1, column 15: at Items[1]: unknown field "Code"`,
		"{\"Extra\":\"é\", \"id\": \"7\"}":   "line 1, column 21: at id: want int, got string",
		`{"id":1.5}`:                         "column 7: at id: want int, got number 1.5",
		`{"id":1,"ID":2}`:                    `column 9: "ID" is given twice`,
		`{"At":"today"}`:                     "column 7: at At: parsing time",
		`{"Pair":[1,2,3]}`:                   "column 14: at Pair: too many elements",
		`{"Extra":{"n":[9007199254740993]}}`: "column 16: at Extra.n[0]: 9007199254740993 inside",
		`{"Extra":{"\u001b":1e999}}`:         `at Extra.\x1b: want float64`,
		"{}\n{}":                             "line 2, column 1: invalid character '{' after top-level",
		`{"id":1,}`:                          "line 1, column 9: invalid character '}'",
		`{"id":1`:                            "line 1, column 8: unexpected end",
		"{\"Extra\":\"\xff\"}":               "column 11: the text is not valid UTF-8",
		`[]`:                                 "column 1: want codec.order, got array",
	} {
		v, err := DecodeStrict[order]([]byte(data))
		assert.ErrorContains(t, err, want)
		assert.Zero(t, v)
	}
	v, err := DecodeStrict[order]([]byte(` {"id": 7, "Count": "2", "Extra": [0.1, 9007199254740992, null]} `))
	require.NoError(t, err)
	assert.Equal(t, order{ID: 7, Count: 2, Extra: []any{0.1, float64(1 << 53), nil}}, v)
}

func agreesWithUnmarshal[T any](t *testing.T, data []byte) {
	var want T
	wantErr := json.Unmarshal(data, &want)
	original := bytes.Clone(data)
	plain, plainErr := Decode[T](data)
	stored, lost, storedErr := DecodeStored[T](data)
	strict, strictErr := DecodeStrict[T](data)
	require.Equal(t, original, data)
	if wantErr != nil {
		require.True(t, plainErr != nil && storedErr != nil && strictErr != nil)
		return
	}
	require.NoError(t, plainErr)
	require.NoError(t, storedErr)
	require.Equal(t, want, plain)
	require.Equal(t, want, stored)
	if strictErr == nil {
		require.Equal(t, want, strict)
		require.Empty(t, lost)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{`0`, `01`, `+1`, `-5`, `9223372036854775808`, `1_0`, `"a"`, `"a"b"`, `"\n"`, "\"\xff\"", `true`, ` false`, `{}`, `null`,
		`{"id":1,"Items":[{"sku":"a","x":[]}],"ByKey":{"k":{"ID":1}},"Extra":[{}],"Pair":[1,2,3]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		agreesWithUnmarshal[int](t, data)
		agreesWithUnmarshal[string](t, data)
		agreesWithUnmarshal[bool](t, data)
		agreesWithUnmarshal[struct{}](t, data)
		agreesWithUnmarshal[any](t, data)
		agreesWithUnmarshal[*order](t, data)
	})
}

type result struct {
	Name string
	Size int
	OK   bool
}

var storedResult = []byte(`{"Name":"report.pdf","Size":12345,"OK":true}`)

func BenchmarkResult(b *testing.B) {
	for _, c := range []struct {
		name string
		run  func() error
	}{
		{"json.Unmarshal", func() error { return json.Unmarshal(storedResult, new(result)) }},
		{"DecodeStored", func() error { _, _, err := DecodeStored[result](storedResult); return err }},
		{"json.Marshal", func() error { _, err := json.Marshal(&result{"report.pdf", 12345, true}); return err }},
		{"Encode", func() error { return errorOf(result{"report.pdf", 12345, true}) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := c.run(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
