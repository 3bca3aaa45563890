package fieldmask

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func document() (value any) {
	_ = json.Unmarshal([]byte(`{"a":1,"b":{"c":2,"d":3},"e":[{"f":4,"g":5},{"f":6}],"h.i":7,"j":null}`), &value)
	return value
}

func TestMasks(t *testing.T) {
	for _, tt := range []struct{ text, canonical, selected string }{
		{" b . ( d , c ) , a ", "a,b.(c,d)", `{"a":1,"b":{"c":2,"d":3}}`},
		{"b.c,b", "b", `{"b":{"c":2,"d":3}}`},
		{"e.*.f", "e.*.f", `{"e":[{"f":4},{"f":6}]}`},
		{"e.0.g,e.*.f", "e.(*.f,0.g)", `{"e":[{"f":4,"g":5},{"f":6}]}`},
		{`"h.i","a"`, `a,"h.i"`, `{"a":1,"h.i":7}`},
		{"j.k,a.k,z", "a.k,j.k,z", `{"j":null}`},
	} {
		m, err := Parse(tt.text)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := json.Marshal(m.Apply(document())); m.String() != tt.canonical || string(got) != tt.selected {
			t.Errorf("%s: got %s, selecting %s", tt.text, m, got)
		}
	}
	if m, _ := Parse(" "); !reflect.DeepEqual(m.Apply(document()), document()) {
		t.Error("an empty mask does not select everything")
	}
}

func TestErrorsPointAtTheirPlace(t *testing.T) {
	for text, want := range map[string]string{
		"a,":      "position 3: expected a key, found the end",
		"é b":     `position 3: expected "." or ",", found 'b'`,
		"a.(b":    `position 5: expected "," or ")"`,
		"(a,b).c": "position 6: a group ends its path",
		`a."b`:    "position 3: the quoted key is not closed",

		strings.Repeat("a.", 32) + "a": "32 levels",
		strings.Repeat("(", 4000):      "32 levels",
		strings.Repeat("a", 4097):      "4 KiB",
	} {
		if _, err := Parse(text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.20s: got %v, want %s", text, err, want)
		}
	}
}

func TestPaths(t *testing.T) {
	for text, want := range map[string]any{"b.c": 2.0, "e.1.f": 6.0, `"h.i"`: 7.0, "e.2": nil, "e.-1": nil, "a.b": nil} {
		if path, err := ParsePath(text); err != nil || path.Lookup(document()) != want {
			t.Errorf("%s: got %v, %v", text, path.Lookup(document()), err)
		}
	}
	for _, text := range []string{"", "a,b", "a.*", "a.(b,c)"} {
		if _, err := ParsePath(text); err == nil {
			t.Errorf("%q is taken for a path", text)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`a,b.(c,"d.\n"),e.*.f,*.(c)`)
	f.Fuzz(func(t *testing.T, text string) {
		m, err := Parse(text)
		if err != nil || len(m.String()) > maxSize {
			return
		}
		again, err := Parse(m.String())
		if err != nil || again.String() != m.String() || !reflect.DeepEqual(m.Apply(document()), again.Apply(document())) {
			t.Errorf("%q prints as %q, which reads as %v, %v", text, m, again, err)
		}
	})
}
