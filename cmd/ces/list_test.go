package main

import (
	"reflect"
	"strconv"
	"strings"
	"testing"

	"customeredge/internal/admin"
)

func TestStatusShowsEveryTable(t *testing.T) {
	var status admin.Status
	want := map[string]string{}
	for field, value := range reflect.ValueOf(&status).Elem().Fields() {
		if value.Kind() == reflect.Int {
			size := len(want) + 1
			value.SetInt(int64(size))
			want[strings.ReplaceAll(field.Tag.Get("json"), "_", " ")] = strconv.Itoa(size)
		}
	}
	if len(want) == 0 {
		t.Fatal("the status has no sizes")
	}
	got := map[string]string{}
	for _, row := range statusRows(status) {
		got[row[0]] = row[1]
	}
	for table, size := range want {
		if got[table] != size {
			t.Errorf("%s: got %q, want %s", table, got[table], size)
		}
	}
}
