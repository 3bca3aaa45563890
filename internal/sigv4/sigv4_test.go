package sigv4

import (
	"bufio"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/textproto"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/upstream-auth/caddy-upstream-auth/credential"
)

// exceptions are the vectors of Amazon's suite that this path does not reproduce.
var exceptions = map[string]string{
	"post-sts-header-after": "it leaves the session token unsigned, which only IoT over WebSockets wants",
}

func TestAmazonVectors(t *testing.T) {
	suite := os.Getenv("SIGV4_SUITE")
	if suite == "" {
		t.Skip("set SIGV4_SUITE to the folder tests/aws-signing-test-suite/v4 of awslabs/aws-c-auth")
	}
	contexts, _ := filepath.Glob(filepath.Join(suite, "*", "context.json"))
	if len(contexts) == 0 {
		t.Fatal("no vectors in", suite)
	}
	for _, context := range contexts {
		dir := filepath.Dir(context)
		t.Run(filepath.Base(dir), func(t *testing.T) {
			signed, _ := readVector(t, dir, "header-signed-request.txt")
			got, want := signVector(t, dir), signed.Header.Get("Authorization")
			if reason := exceptions[filepath.Base(dir)]; (got == want) != (reason == "") {
				t.Errorf("got  %s\nwant %s\nexception: %q", got, want, reason)
			}
		})
	}
}

// readVector also reports whether the path could be sent as it is written.
func readVector(t *testing.T, dir, name string) (req *http.Request, sendable bool) {
	data, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	head, body, _ := strings.Cut(string(data), "\n\n")
	text := textproto.NewReader(bufio.NewReader(strings.NewReader(head + "\n\n")))
	line, _ := text.ReadLine()
	header, err := text.ReadMIMEHeader()
	if err != nil {
		t.Fatal(err)
	}
	method, target, _ := strings.Cut(strings.TrimSuffix(line, " HTTP/1.1"), " ")
	req, err = http.NewRequest(method, "https://"+header.Get("Host")+target, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	req.Header = http.Header(header)
	return req, strings.HasPrefix(target, req.URL.EscapedPath())
}

func signVector(t *testing.T, dir string) string {
	var c struct {
		Credentials struct {
			ID     string `json:"access_key_id"`
			Secret string `json:"secret_access_key"`
			Token  string
		}
		Region, Service string
		Normalize       bool
		SignBody        bool `json:"sign_body"`
		Timestamp       time.Time
	}
	data, _ := os.ReadFile(filepath.Join(dir, "context.json"))
	if err := json.Unmarshal(data, &c); err != nil {
		t.Fatal(err)
	}
	req, sendable := readVector(t, dir, "request.txt")
	body, _ := io.ReadAll(req.Body)
	hash := fmt.Sprintf("%x", sha256.Sum256(body))
	if c.SignBody {
		req.Header.Set(HashHeader, hash)
	}
	// A raw space or letter has to be encoded to be sent. The vectors encode it
	// just once, which is the rule of S3.
	rules := rules{keyPath: !c.Normalize || !sendable}
	keys := credential.AWSKeys{AccessKeyID: c.Credentials.ID, SecretAccessKey: c.Credentials.Secret, SessionToken: c.Credentials.Token}
	new(Signer).sign(req, keys, Scope{c.Service, c.Region}, rules, hash, c.Timestamp)
	return req.Header.Get("Authorization")
}

func TestDefaultPortIsNeitherSentNorSigned(t *testing.T) {
	sign := func(host string) *http.Request {
		req, _ := http.NewRequest(http.MethodGet, "https://"+host, nil)
		new(Signer).Sign(req, credential.AWSKeys{AccessKeyID: "a", SecretAccessKey: "b"}, Scope{"sqs", "r"}, EmptyHash, time.Unix(0, 0))
		return req
	}
	if with, without := sign("example.com:443"), sign("example.com"); with.Host != without.Host || fmt.Sprint(with.Header) != fmt.Sprint(without.Header) {
		t.Errorf("got %s %v", with.Host, with.Header)
	}
}

func TestInfer(t *testing.T) {
	for host, want := range map[string]string{
		"sqs.eu-west-1.amazonaws.com:443":                  "sqs eu-west-1",
		"s3.amazonaws.com":                                 "s3 us-east-1",
		"eu-west-1.s3.amazonaws.com":                       "s3 us-east-1",
		"my.bucket.s3.dualstack.ap-south-1.amazonaws.com":  "s3 ap-south-1",
		"bucket.s3-us-west-2.amazonaws.com":                "s3 us-west-2",
		"bucket.vpce-1a2b.s3.us-east-2.vpce.amazonaws.com": "s3 us-east-2",
		"iam.amazonaws.com":                                "iam us-east-1",
		"dynamodb-fips.us-gov-west-1.amazonaws.com":        "dynamodb us-gov-west-1",
		"abc.execute-api.cn-north-1.amazonaws.com.cn":      "execute-api cn-north-1",
		"bedrock-runtime.us-east-1.amazonaws.com":          "bedrock us-east-1",
		"aps-workspaces.us-east-1.amazonaws.com":           "aps us-east-1",
		"search-logs-abc.eu-central-1.es.amazonaws.com":    "es eu-central-1",
		"logs.aos.us-east-1.on.aws":                        "es us-east-1",
		"g-1.us-east-1.neptune-graph.amazonaws.com":        "neptune-graph us-east-1",
		"abc.us-east-1.aoss.amazonaws.com":                 "aoss us-east-1",
		"abc.lambda-url.us-east-1.on.aws":                  "lambda us-east-1",
		"runtime.sagemaker.us-east-1.amazonaws.com":        "sagemaker us-east-1",
		"s3.us-east-1.example.com":                         "",
		"us-east-1.amazonaws.com":                          "",
	} {
		scope, err := Scope{}.Infer(host)
		if got := scope.Service + " " + scope.Region; (err == nil) != (want != "") || err == nil && got != want {
			t.Errorf("%s: got %s, %v", host, got, err)
		}
	}
	if scope, _ := (Scope{Service: "own"}).Infer("sqs.eu-west-1.amazonaws.com"); scope != (Scope{"own", "eu-west-1"}) {
		t.Errorf("got %v", scope)
	}
}

func FuzzPrepare(f *testing.F) {
	f.Add("/a%2Fb/../c+d//?q=x+y&acl&r=%zz;", "a.s3.us-east-1.amazonaws.com")
	f.Fuzz(func(t *testing.T, target, host string) {
		_, _ = Scope{}.Infer(host) // it may fail, but not panic
		u, err := url.ParseRequestURI(target)
		if err != nil || u.Opaque != "" {
			return
		}
		for _, keyPath := range []bool{false, true} {
			sent := *u
			if preparePath(&sent, keyPath); sent.EscapedPath() != sent.RawPath {
				t.Errorf("%s is sent, and %s signed", sent.EscapedPath(), sent.RawPath)
			}
		}
		query := prepareQuery(u.RawQuery)
		if _, err := url.ParseQuery(query); err != nil && len(query) < 10_000 || prepareQuery(query) != query {
			t.Errorf("%q became %q: %v", u.RawQuery, query, err)
		}
	})
}
