package stamp

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"testing"
)

func FuzzQuery(f *testing.F) {
	f.Add("a=1&key=mine&%6bey&b;key=2&c=%zz", "t&k=1")
	f.Fuzz(func(t *testing.T, query, token string) {
		form, _ := NewForm(nil, nil, "key")
		values, err := form.Render(token)
		if err != nil || len(query) > 1000 {
			return
		}
		r := &http.Request{URL: &url.URL{RawQuery: query}}
		before := r.URL.Query()
		form.Fields[0].Set(r, values[0])
		before["key"] = []string{token}
		if after := r.URL.Query(); !maps.EqualFunc(before, after, slices.Equal) {
			t.Errorf("%q became %q", query, r.URL.RawQuery)
		}
	})
}
