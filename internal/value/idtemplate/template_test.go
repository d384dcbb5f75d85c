package idtemplate

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type (
	customer struct {
		ID int64 `json:"customer_id"`
	}
	Audit struct{ By string }
	base  struct{ Region string }
	order struct {
		base
		*Audit
		Name     string `json:"name"`
		Customer *customer
		Labels   map[string]string
		Shards   map[uint8]customer
		Extra    any
		At       time.Time
		Key      uuid.UUID
		Total    big.Int
		Rate     float32
		Rush     bool
		Items    []string
		note     string
	}
	panicky struct{}
)

func (panicky) MarshalText() ([]byte, error) { panic("boom") }

var full = order{
	base: base{"eu"}, Audit: &Audit{"ops"}, Name: "a/{b}\xff", Customer: &customer{-7}, Labels: map[string]string{"env-name": "prod"},
	Shards: map[uint8]customer{3: {9}}, Extra: map[string]any{"n": 1e15, "c": customer{4}}, At: time.Unix(0, 5e8).UTC(),
	Key: uuid.UUID{1}, Total: *big.NewInt(12), Rate: 0.1, note: "n",
}

func id[T any](template string, v T) (string, error) {
	parsed, err := Parse[T](template)
	if err != nil {
		return "", err
	}
	return parsed.Expand(v)
}

// Run IDs are stored: these must not change.
func TestGolden(t *testing.T) {
	for template, want := range map[string]string{
		"fixed":                               "fixed",
		"{Name}|{name}":                       "a/{b}\xff|a/{b}\xff",
		"{Customer.ID}{Customer.customer_id}": "-7-7",
		"{Region}-{By}-{Audit.By}":            "eu-ops-ops",
		"{Labels.env-name}-{Shards.3.ID}":     "prod-9",
		"{Extra.n}-{Extra.c.ID}":              "1000000000000000-4",
		"{At} {Key}":                          "1970-01-01T00:00:00.5Z 01000000-0000-0000-0000-000000000000",
		"{Total} {Rate} {Rush}":               "12 0.1 false",
		"{{{Region}}} {{Region}}":             "{eu} {Region}",
	} {
		got, err := id(template, full)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for want, v := range map[string]any{"n-0": 0, "n-x": new("x"), "n-1000000000000000000000": 1e21, "n-5": json.Number("5")} {
		got, err := id("n-{}", v)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestParseErrors(t *testing.T) {
	for template, want := range map[string]string{
		"":                "it is empty",
		"a{":              "is not closed",
		"{a{b}":           "is not closed",
		"a}":              "closes nothing",
		"{Customer.}":     "has an empty name",
		"{Title}":         `no exported field "Title"; its fields are Region, Audit, By, Name,`,
		"{note}":          "no exported field",
		"{Customer.Id}":   "its fields are ID, customer_id",
		"{}":              "is a struct, so name one of its fields",
		"{Labels}":        "name one of its keys",
		"{Items}":         "[]string cannot be part of an ID",
		"{Name.First}":    "string has no fields",
		"{Shards.300.ID}": "cannot be a key",
	} {
		_, err := Parse[*order](template)
		assert.ErrorContains(t, err, want, template)
	}
}

func TestExpandErrors(t *testing.T) {
	v := order{Labels: map[string]string{"b": "", "a": ""}, Extra: map[string]any{"nan": math.NaN(), "list": []any{}, "p": panicky{}, "nil": nil}}
	for template, want := range map[string]string{
		"{Name}":        `placeholder "{Name}": the value is empty`,
		"{At}":          "is empty",
		"{Key}":         "is empty",
		"{Customer.ID}": "is nil",
		"{By}":          "is nil",
		"{Labels.c}":    `no key "c"; its keys are "a", "b"`,
		"{Extra.nil}":   "is nil",
		"{Extra.nan}":   "is NaN",
		"{Extra.list}":  "cannot be part of an ID",
		"{Extra.p}":     "panicked: boom",
		"{Extra.nan.x}": "has no fields",
	} {
		parsed, err := Parse[order](template)
		require.NoError(t, err)
		_, err = parsed.Expand(v)
		assert.ErrorContains(t, err, want, template)
	}
	var self any
	self = &self
	_, err := id("{}", self)
	assert.Error(t, err)
}

var escape = strings.NewReplacer("{", "{{", "}", "}}").Replace

func TestRandomTemplatesExpandAlikeAfterJSON(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		var template, want string
		in := map[string]any{}
		for i := range 1 + r.IntN(4) {
			key, n := fmt.Sprint("k", i), (r.Int64N(1<<54)-1<<53)>>r.IntN(54)
			literal := "a{}.{{é}}"[r.IntN(6):]
			in[key] = n
			template += escape(literal) + "{" + key + "}"
			want += fmt.Sprint(literal, n)
		}
		data, err := json.Marshal(in)
		require.NoError(t, err)
		var back any
		require.NoError(t, json.Unmarshal(data, &back))
		for _, v := range []any{in, back} {
			got, err := id(template, v)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
	}
}

func TestAllocationBudget(t *testing.T) {
	parsed, err := Parse[*order]("order-{Region}-{Customer.ID}")
	require.NoError(t, err)
	assert.LessOrEqual(t, testing.AllocsPerRun(100, func() { _, _ = parsed.Expand(&full) }), 3.0)
}

func FuzzTemplate(f *testing.F) {
	for _, seed := range []string{"a-{Name}", "{{{Extra.c.ID}}}", "{Shards.3}", "{", "}{.}"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, template string) {
		typed, err := id(template, full)
		dynamic, dynamicErr := id[any](template, full)
		require.Equal(t, err == nil, dynamicErr == nil)
		require.Equal(t, typed, dynamic)
		require.Equal(t, err == nil, typed != "")

		literal, err := id(escape(template)+"{}", 1)
		require.NoError(t, err)
		require.Equal(t, template+"1", literal)
	})
}
