package codec

import (
	"encoding/json"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type flatRow struct {
	N    int8   `json:"n,omitempty"`
	Name string `json:"name"`
	OK   bool
	Took time.Duration
	Size uint16 `json:",omitempty"`
}

type exclaimed string

func (s *exclaimed) UnmarshalText(text []byte) error { *s = exclaimed(text) + "!"; return nil }

func TestOnlyTypesThatComeBackAsTheyWereAreFlat(t *testing.T) {
	assert.True(t, Flat[flatRow]())
	assert.True(t, Flat[string]())
	for i, flat := range []bool{
		Flat[exclaimed](), Flat[json.Number](), Flat[time.Time](), Flat[[]int](), Flat[*int](), Flat[any](),
		Flat[struct{ A exclaimed }](), Flat[struct{ flatRow }](), Flat[struct{ A, b int }](), Flat[struct{ Ab, AB int }](),
		Flat[struct {
			A int `json:"-"`
		}](),
		Flat[struct {
			A int `json:",string"`
		}](),
	} {
		assert.False(t, flat, i)
	}
}

func TestFlatDecodingAgreesWithEncodingJSON(t *testing.T) {
	rng, quick := rand.New(rand.NewPCG(1, 2)), 0
	const alphabet = "{}\",:0129-.e \\tné\x01\xff"
	for range 50_000 {
		data, err := json.Marshal(flatRow{int8(rng.IntN(130) - 2), []string{"", "é,}", "a\"b"}[rng.IntN(3)], rng.IntN(2) == 0, time.Duration(rng.Int64()), uint16(rng.IntN(3))})
		require.NoError(t, err)
		for range rng.IntN(3) {
			at := rng.IntN(len(data))
			data = append(append(data[:at:at], alphabet[rng.IntN(len(alphabet))]), data[at+rng.IntN(2):]...)
		}
		if got, ok := decodeFlat[flatRow](data); ok {
			var want flatRow
			require.NoError(t, json.Unmarshal(data, &want), "%q", data)
			require.Equal(t, want, got, "%q", data)
			quick++
		}
	}
	assert.Greater(t, quick, 10_000)
}
