<?xml version="1.0" encoding="UTF-8"?>
<!-- The same for the user named in each line of an injection file. -->
<scenario name="online-many">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:poc.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:[field0]@poc.example>;tag=[pid]-[call_number]
      To: <sip:[field0]@poc.example>
      CSeq: 1 REGISTER
      Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>;+g.poc.talkburst
      Require: pref
      Expires: 3600
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:[field0]@poc.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:[field0]@poc.example>;tag=[pid]-[call_number]
      To: <sip:[field0]@poc.example>
      CSeq: 2 PUBLISH
      Event: poc-settings
      Expires: 3600
      Content-Type: application/poc-settings+xml
      Content-Length: [len]

      <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="sipp">
      <am-settings><answer-mode>[mode]</answer-mode></am-settings>
      </entity></poc-settings>
    ]]>
  </send>
  <recv response="200"/>
</scenario>
