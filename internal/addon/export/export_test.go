package export_test

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/export"
)

// ran returns an engine in which fn has run under the ID "r".
func ran(t *testing.T, fn func(context.Context) error) *durable.Engine {
	t.Helper()
	e, err := durable.Open(t.TempDir()+"/jobs.db", durable.Logger(nil), durable.TaskDefaults(durable.Retries(0)), durable.SyncWithin(1<<40))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	_, err = durable.NewWorkflow("w", func(ctx context.Context, _ int) (int, error) { return 0, fn(ctx) }).Run(t.Context(), e, 0, durable.RunID("r"))
	require.NoError(t, err)
	return e
}

// returning runs a loop "v" whose items, with the keys k0, k1 and so on, return this JSON.
func returning(t *testing.T, values ...string) *durable.Engine {
	t.Helper()
	return ran(t, func(ctx context.Context) error {
		return durable.NewTask("v", func(_ context.Context, i int) (json.RawMessage, error) { return json.RawMessage(values[i]), nil }).
			MapSeq(ctx, func(yield func(string, int) bool) {
				for i := 0; i < len(values) && yield("k"+strconv.Itoa(i), i); i++ {
				}
			}, nil)
	})
}

func exported(t *testing.T, e *durable.Engine, req export.Request) string {
	t.Helper()
	req.RunID = "r"
	x, err := export.Prepare(t.Context(), e, req)
	require.NoError(t, err)
	var out strings.Builder
	_, err = x.Write(t.Context(), &out)
	require.NoError(t, err)
	return out.String()
}

func rows(t *testing.T, text string) [][]string {
	t.Helper()
	all, err := csv.NewReader(strings.NewReader(strings.TrimPrefix(text, "\uFEFF"))).ReadAll()
	require.NoError(t, err)
	return all
}

func TestFieldsGetColumnsAndOtherValuesStayWhole(t *testing.T) {
	e := returning(t, `{"name":"Zoë, \"Z\"","age":-3.50}`, `{"key":true,"name":"a\nb\rc","tags":["x"],"age":null}`, `null`, `"plain"`, `[1,2]`)
	assert.Equal(t, "step,key,name,age,output.key,tags,output\r\n"+
		"v/k0,k0,\"Zoë, \"\"Z\"\"\",-3.50,,,\r\n"+
		"v/k1,k1,\"a\nb\rc\",,true,\"[\"\"x\"\"]\",\r\n"+
		"v/k2,k2,,,,,\r\n"+
		"v/k3,k3,,,,,plain\r\n"+
		"v/k4,k4,,,,,\"[1,2]\"\r\n", exported(t, e, export.Request{Format: export.PlainCSV}))

	assert.Equal(t, `{"step":"v/k0","key":"k0","output":{"n":12345678901234567890,"s":"<&>"}}`+"\n"+`{"step":"v/k1","key":"k1","output":null}`+"\n",
		exported(t, returning(t, `{"n":12345678901234567890,"s":"<&>"}`, `null`), export.Request{Format: export.JSONLines}))
}

func TestCellsStayTextInASpreadsheet(t *testing.T) {
	guarded := []string{"=1+1", "+31 20", "-2+3", "@SUM(A1)", " \t=1+1", "\r=1", "＝1", "00123", "1234567890123456", "12e45"}
	plain := []string{"a=b", "0", "10", "0.5", "2026-03-01", "'quoted", "é"}
	var values []string
	for _, text := range append(guarded, plain...) {
		value, err := json.Marshal(map[string]string{"=f": text})
		require.NoError(t, err)
		values = append(values, string(value))
	}
	e := returning(t, append(values, `{"=f":-1}`, `{"=f":9007199254740993}`)...)
	text := exported(t, e, export.Request{Format: export.CSV})
	require.True(t, strings.HasPrefix(text, "\uFEFFstep,key,'=f\r\n"), text)
	sheet, raw := rows(t, text)[1:], rows(t, exported(t, e, export.Request{Format: export.PlainCSV}))[1:]
	for i, want := range append(guarded, plain...) {
		if assert.Equal(t, want, raw[i][2]); i < len(guarded) {
			want = "'" + want
		}
		assert.Equal(t, want, sheet[i][2])
	}
	assert.Equal(t, "-1", sheet[len(values)][2])
	assert.Equal(t, "'9007199254740993", sheet[len(values)+1][2])
}

func TestKeysThatAreDataDoNotGrowTheTableWithoutEnd(t *testing.T) {
	values := make([]string, 300)
	for i := range values {
		values[i] = fmt.Sprintf(`{"user-%d":%d}`, i, i)
	}
	table := rows(t, exported(t, returning(t, values...), export.Request{Format: export.PlainCSV}))
	require.Len(t, table[0], 2+256+1)
	assert.Equal(t, "255", table[256][2+255])
	assert.Equal(t, values[299], table[300][2+256])
}

func TestChoosingALoopATaskOrTheFailures(t *testing.T) {
	double := durable.NewTask("double", func(_ context.Context, n int) (int, error) {
		if n == 13 {
			return 0, errors.New("=unlucky\nvery")
		}
		return 2 * n, nil
	})
	e := ran(t, func(ctx context.Context) error {
		_, _ = durable.Now(ctx, "start")
		_, _ = double.Map(ctx, []int{1, 13, 2}, durable.KeepGoing())
		_, _ = double.Map(ctx, []int{3}, durable.KeyBy(strconv.Itoa))
		_, _ = durable.ForEach(ctx, "doubles", []int{4}, func(ctx context.Context, n int) (int, error) {
			_, _ = durable.Step(ctx, "note", func(context.Context) (int, error) { return 0, nil })
			return double.Call(ctx, n)
		})
		return nil
	})
	outputs := func(req export.Request) (all []string) {
		req.Format = export.PlainCSV
		for _, row := range rows(t, exported(t, e, req))[1:] {
			all = append(all, row[2])
		}
		return all
	}
	assert.Equal(t, []string{"2", "4", "6", "0", "8"}, outputs(export.Request{}))
	assert.Equal(t, []string{"2", "4"}, outputs(export.Request{Loop: "double"}))
	assert.Equal(t, []string{"6"}, outputs(export.Request{Loop: "double#2"}))
	assert.Equal(t, []string{"0", "8"}, outputs(export.Request{Loop: "doubles"}))
	assert.Equal(t, []string{"8"}, outputs(export.Request{Loop: "doubles", Task: "double"}))
	assert.Empty(t, outputs(export.Request{Loop: "doubles", Failed: true}))

	failures := rows(t, exported(t, e, export.Request{Failed: true, Format: export.CSV}))
	require.Len(t, failures, 2)
	assert.Equal(t, []string{"step", "key", "position", "attempts", "error"}, failures[0])
	assert.Equal(t, []string{"", "2", "1", "'=unlucky\nvery"}, failures[1][1:])

	for _, req := range []export.Request{{RunID: "q"}, {RunID: "r", Loop: "dou"}, {RunID: "r", Loop: "double", Task: "note"}} {
		req.Format = export.CSV
		_, err := export.Prepare(t.Context(), e, req)
		assert.ErrorIs(t, err, durable.ErrNotFound, "%+v", req)
	}
}

// heapWatcher discards an export, and keeps the most memory that was alive meanwhile.
type heapWatcher struct {
	lines, size int
	peak        uint64
}

func (w *heapWatcher) Write(data []byte) (int, error) {
	if w.size>>22 != (w.size+len(data))>>22 {
		w.peak = max(w.peak, liveHeap())
	}
	w.size, w.lines = w.size+len(data), w.lines+bytes.Count(data, []byte("\n"))
	return len(data), nil
}

func liveHeap() uint64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

func TestLargeResultsAreWholeAndNotHeldTogether(t *testing.T) {
	const n, size = 300, 100_000
	values := make([]string, n)
	large := `{"text":"` + strings.Repeat("x", size) + `"}`
	for i := range values {
		values[i] = large
	}
	e, before := returning(t, values...), liveHeap()
	x, err := export.Prepare(t.Context(), e, export.Request{RunID: "r", Format: export.CSV})
	require.NoError(t, err)
	var w heapWatcher
	sum, err := x.Write(t.Context(), &w)
	require.NoError(t, err)
	assert.Equal(t, export.Summary{Rows: n, LongCells: n}, sum)
	assert.Equal(t, n+1, w.lines)
	assert.Greater(t, w.size, n*size)
	assert.Less(t, w.peak, before+n*size/10)
}
