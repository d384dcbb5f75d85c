package idtemplate

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/value/codec/shape"
)

const (
	maxIndirections = 32 // ends a pointer that leads to itself
	maxListed       = 30
)

var (
	errNil   = errors.New("the value is nil")
	errEmpty = errors.New("the value is empty")
)

// check follows path through t until an interface hides the rest.
func check(t reflect.Type, path []string) error {
	for i := 0; t.Kind() == reflect.Pointer && i < maxIndirections; i++ {
		t = t.Elem()
	}
	switch {
	case t.Kind() == reflect.Interface:
		return nil
	case len(path) == 0:
		return checkPrintable(t)
	case t.Kind() == reflect.Map:
		if _, err := mapKey(t, path[0]); err != nil {
			return err
		}
		return check(t.Elem(), path[1:])
	}
	index, err := fieldIndex(t, path[0])
	if err != nil {
		return err
	}
	return check(t.FieldByIndex(index).Type, path[1:])
}

func checkPrintable(t reflect.Type) error {
	switch kind := t.Kind(); {
	case kind <= reflect.Float64, kind == reflect.String, shape.Has[encoding.TextMarshaler](t):
		return nil
	case kind == reflect.Struct:
		return fmt.Errorf("%s is a struct, so name one of its fields; %s", t, list("fields", fieldsOf(t).names))
	case kind == reflect.Map:
		return fmt.Errorf("%s is a map, so name one of its keys", t)
	}
	return fmt.Errorf("%s cannot be part of an ID; use a string, a number, a boolean or a type with MarshalText", t)
}

func expand(v reflect.Value, path []string) (string, error) {
	for i := 0; (v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface) && i < maxIndirections; i++ {
		if v.IsNil() {
			return "", errNil
		}
		v = v.Elem()
	}
	if len(path) == 0 {
		return format(v)
	}
	if v.Kind() == reflect.Map {
		key, err := mapKey(v.Type(), path[0])
		if err != nil {
			return "", err
		}
		if entry := v.MapIndex(key); entry.IsValid() {
			return expand(entry, path[1:])
		}
		var keys []string
		for _, k := range v.MapKeys() {
			keys = append(keys, fmt.Sprintf("%.60q", fmt.Sprint(k)))
		}
		slices.Sort(keys)
		return "", fmt.Errorf("the map has no key %.60q; %s", path[0], list("keys", keys))
	}
	index, err := fieldIndex(v.Type(), path[0])
	if err != nil {
		return "", err
	}
	if v, err = v.FieldByIndexErr(index); err != nil {
		return "", fmt.Errorf("the embedded struct that has %s is nil", path[0])
	}
	return expand(v, path[1:])
}

func format(v reflect.Value) (s string, err error) {
	if err := checkPrintable(v.Type()); err != nil {
		return "", err
	}
	switch {
	case shape.Has[encoding.TextMarshaler](v.Type()):
		s, err = marshalText(v)
	case v.Kind() == reflect.Bool:
		s = strconv.FormatBool(v.Bool())
	case v.CanInt():
		s = strconv.FormatInt(v.Int(), 10)
	case v.CanUint():
		s = strconv.FormatUint(v.Uint(), 10)
	case v.CanFloat():
		x := v.Float()
		if math.IsNaN(x) || math.IsInf(x, 0) {
			return "", fmt.Errorf("the value is %v", x)
		}
		if x == 0 {
			return "0", nil // not "-0"
		}
		// With no exponent, an integer that went through JSON prints as before.
		s = strconv.FormatFloat(x, 'f', -1, v.Type().Bits())
	default:
		s = v.String()
	}
	if s == "" && err == nil {
		return "", errEmpty
	}
	return s, err
}

func marshalText(v reflect.Value) (s string, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("MarshalText of %s panicked: %v", v.Type(), r)
		}
	}()
	self := shape.Addressable(v).Addr().Interface()
	if t, ok := self.(*time.Time); ok && t.IsZero() || v.Kind() == reflect.Array && v.IsZero() {
		return "", errEmpty
	}
	text, err := self.(encoding.TextMarshaler).MarshalText()
	return string(text), err
}

func mapKey(t reflect.Type, name string) (reflect.Value, error) {
	key := reflect.New(t.Key()).Elem()
	var err error
	switch {
	case key.Kind() == reflect.String:
		key.SetString(name)
	case key.Kind() == reflect.Interface && key.NumMethod() == 0:
		key.Set(reflect.ValueOf(name))
	case key.CanInt():
		var n int64
		n, err = strconv.ParseInt(name, 10, t.Key().Bits())
		key.SetInt(n)
	case key.CanUint():
		var n uint64
		n, err = strconv.ParseUint(name, 10, t.Key().Bits())
		key.SetUint(n)
	default:
		return key, fmt.Errorf("the keys of %s cannot be named; use strings or integers", t)
	}
	if err != nil {
		return key, fmt.Errorf("%.60q cannot be a key of %s", name, t)
	}
	return key, nil
}

// fields is what can be named in a struct type.
type fields struct {
	index map[string][]int
	names []string
}

var fieldCache sync.Map // reflect.Type to *fields

func fieldsOf(t reflect.Type) *fields {
	if f, ok := fieldCache.Load(t); ok {
		return f.(*fields)
	}
	f := &fields{index: map[string][]int{}}
	add := func(name string, index []int) {
		if f.index[name] == nil {
			f.index[name], f.names = index, append(f.names, name)
		}
	}
	// A Go name wins over another field's JSON name.
	for _, sf := range reflect.VisibleFields(t) {
		if sf.IsExported() {
			add(sf.Name, sf.Index)
		}
	}
	for _, sf := range shape.Of(t).Stored {
		add(sf.Name, sf.Index)
	}
	fieldCache.Store(t, f)
	return f
}

func fieldIndex(t reflect.Type, name string) ([]int, error) {
	if t.Kind() != reflect.Struct {
		return nil, fmt.Errorf("%s has no fields, so %.60q names nothing; {} stands for a whole input", t, name)
	}
	f := fieldsOf(t)
	if index := f.index[name]; index != nil {
		return index, nil
	}
	return nil, fmt.Errorf("%s has no exported field %.60q; %s", t, name, list("fields", f.names))
}

func list(what string, names []string) string {
	if len(names) == 0 {
		return "it has none"
	}
	if len(names) > maxListed {
		names = append(names[:maxListed:maxListed], "...")
	}
	return "its " + what + " are " + strings.Join(names, ", ")
}
