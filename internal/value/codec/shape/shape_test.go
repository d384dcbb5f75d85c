package shape

import (
	"context"
	"database/sql"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestStoredFieldsAreThoseOfJSON(t *testing.T) {
	type deep struct{ Deep, Twice int }
	type a struct {
		deep
		Both, Shadowed, Tagged int
	}
	type b struct {
		deep
		Both  int
		Other int `json:"Tagged"`
	}
	type Label string
	type outer struct {
		a
		b
		Label
		Shadowed int
		Renamed  int `json:"new name,string"`
		Skipped  int `json:"-"`
		hidden   int
	}
	data, err := json.Marshal(outer{hidden: 1})
	require.NoError(t, err)
	var want map[string]any
	require.NoError(t, json.Unmarshal(data, &want))
	s := Of(reflect.TypeFor[outer]())
	require.Len(t, s.Stored, len(want))
	for _, f := range s.Stored {
		assert.Contains(t, want, f.Name)
	}
	assert.Len(t, s.Conflicts, 8)
	assert.Len(t, s.Unexported, 1)
}

func TestIsHandle(t *testing.T) {
	type endless []endless
	type embedding struct{ context.Context }
	for _, v := range []any{new(func()), new([]chan int), new(sync.Mutex), new(context.Context), new(io.Writer), new(net.Conn),
		new(*sql.DB), new(*http.Client), new(*os.File), new(*slog.Logger), new(*time.Timer)} {
		assert.True(t, IsHandle(reflect.TypeOf(v).Elem()), "%T", v)
	}
	for _, v := range []any{new(any), new(error), new(sql.NullString), new(http.Header), new(http.Cookie), new(net.TCPAddr),
		new(time.Time), new(slog.Level), new(endless), new(embedding)} {
		assert.False(t, IsHandle(reflect.TypeOf(v).Elem()), "%T", v)
	}
}

func TestIsService(t *testing.T) {
	type apiClient struct{ HTTP *http.Client }
	type Client struct{ Name string }
	type upload struct{ *os.File }
	assert.True(t, IsService(reflect.TypeFor[apiClient]()))
	assert.False(t, IsService(reflect.TypeFor[Client]()), "a customer")
	assert.False(t, IsService(reflect.TypeFor[upload]()), "Close is only promoted")
}
