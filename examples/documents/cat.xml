<?xml version="1.0" encoding="UTF-8"?>
<ruleset xmlns="urn:ietf:params:xml:ns:common-policy" xmlns:poc="urn:oma:xml:poc:poc-rules"
         xmlns:oma="urn:oma:xml:xdm:common-policy">
  <rule id="desk">
    <conditions><identity><one id="sip:desk@poc.example"/></identity></conditions>
    <actions><poc:allow-invite>accept</poc:allow-invite></actions>
  </rule>
  <rule id="colleagues">
    <conditions>
      <identity><many domain="poc.example"><except id="sip:kiosk@poc.example"/></many></identity>
    </conditions>
    <actions><poc:allow-invite>pass</poc:allow-invite></actions>
  </rule>
  <rule id="strangers">
    <conditions><oma:other-identity/></conditions>
    <actions><poc:allow-invite>reject</poc:allow-invite></actions>
  </rule>
  <rule id="hidden">
    <conditions><oma:anonymous-request/></conditions>
    <actions><poc:allow-invite>reject</poc:allow-invite></actions>
  </rule>
</ruleset>
