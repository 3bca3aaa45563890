package sigv4

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Scope is what a signature is valid for.
type Scope struct{ Service, Region string }

var (
	regionName = regexp.MustCompile(`^[a-z]{2,4}(-[a-z]+)+-\d+$`)

	domains = []string{".amazonaws.com", ".amazonaws.com.cn", ".amazonaws.eu", ".api.aws", ".on.aws", ".api.amazonwebservices.com.cn", ".api.amazonwebservices.eu"}

	// These have no region in their host, and sign for us-east-1.
	global = []string{"s3", "iam", "sts", "route53", "cloudfront"}

	// signingNames has the services that sign by another name than their host's.
	signingNames = map[string]string{
		"appsync-api": "appsync", "aps-workspaces": "aps", "email": "ses", "lambda-url": "lambda",
		"bedrock-runtime": "bedrock", "bedrock-agent": "bedrock", "bedrock-agent-runtime": "bedrock",
		"s3-accesspoint": "s3", "s3-control": "s3",
		"neptune": "neptune-db", "aos": "es", "appstream2": "appstream", "cloudhsmv2": "cloudhsm",
		"pinpoint": "mobiletargeting", "runtime-v2-lex": "lex", "bedrock-agentcore-control": "bedrock-agentcore",
	}
)

// Infer fills what s lacks from an AWS host name.
func (s Scope) Infer(hostport string) (Scope, error) {
	if s.Service != "" && s.Region != "" {
		return s, nil
	}
	host := strings.ToLower((&url.URL{Host: hostport}).Hostname())
	found := scopeOf(strings.TrimSuffix(host, "."))
	s = Scope{Service: cmp.Or(s.Service, found.Service), Region: cmp.Or(s.Region, found.Region)}
	if s.Service == "" || s.Region == "" {
		return s, fmt.Errorf("the AWS service and region cannot be told from host %s; write: sigv4 <service> <region>", host)
	}
	return s, nil
}

func scopeOf(host string) Scope {
	i := slices.IndexFunc(domains, func(domain string) bool { return strings.HasSuffix(host, domain) })
	if i < 0 {
		return Scope{}
	}
	labels := slices.DeleteFunc(strings.Split("."+strings.TrimSuffix(host, domains[i]), "."), func(label string) bool {
		return label == "dualstack" || label == "vpce"
	})
	if len(labels) < 2 {
		return Scope{}
	}
	// Read from the right: a bucket's name, on the left, may look like anything.
	before, last := labels[len(labels)-2], labels[len(labels)-1]
	legacyRegion, legacyS3 := strings.CutPrefix(last, "s3-")
	switch {
	case legacyS3 && regionName.MatchString(legacyRegion):
		return Scope{"s3", legacyRegion}
	case regionName.MatchString(last):
		service := strings.TrimSuffix(before, "-fips")
		return Scope{cmp.Or(signingNames[service], service), last}
	case slices.Contains(global, last):
		return Scope{last, "us-east-1"}
	case regionName.MatchString(before): // OpenSearch, Neptune
		return Scope{cmp.Or(signingNames[last], last), before}
	}
	return Scope{}
}

// IsS3 reports whether the service takes paths and bodies as S3 does.
func (s Scope) IsS3() bool {
	return slices.Contains([]string{"s3", "s3-object-lambda", "s3-outposts", "s3express"}, s.Service)
}
